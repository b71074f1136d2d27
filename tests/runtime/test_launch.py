"""Runs from wherever users happen to be."""

import resource
import signal
import subprocess
import sys
import time

import psutil
import pytest
from running import crownflow, linked_environment, read_trees, refusal

from crownflow import find_trees


def test_nothing_in_the_current_folder_replaces_ours(small_demo, tmp_path, monkeypatch):
    for module in ("yaml", "numpy"):
        (tmp_path / f"{module}.py").write_text("open(__file__ + '.ran', 'w'); raise SystemExit('not the library')")
    for profile in (tmp_path / "profiles" / "default", tmp_path / "default"):
        profile.mkdir(parents=True)
        (profile / "config.yaml").write_text("dry-run: true")
    monkeypatch.chdir(tmp_path)
    assert len(find_trees(small_demo / "lidar" / "demo_ne.laz", ".", filter="off")) > 3
    assert not list(tmp_path.glob("*.ran"))


def test_a_workflow_profile_that_the_user_names_is_used(small_demo, tmp_path):
    (tmp_path / "config.yaml").write_text("dry-run: true")
    done = crownflow("run", small_demo, "--results", tmp_path / "out", "--workflow-profile", tmp_path, "--job-logs")
    assert "This was a dry-run" in done.stdout + done.stderr


def test_the_path_of_the_environment_may_hold_spaces(small_demo, tmp_path):
    python = linked_environment(tmp_path / "Ann's tree work" / "env")
    crownflow(
        "run", small_demo / "lidar" / "demo_ne.laz", "--results", tmp_path / "out", "--filter", "off", python=python
    )
    assert len(read_trees(tmp_path / "out")) > 3


def test_a_folder_that_cannot_be_written_gets_one_message(small_demo, tmp_path):
    (tmp_path / "file").touch()  # permissions would not stop root
    assert "folder you can write to" in refusal(small_demo, tmp_path / "file" / "out")
    command = [sys.executable, "-m", "crownflow.cli", "run", small_demo, "--results", tmp_path / "out"]
    full = subprocess.run(
        command, capture_output=True, text=True, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9, 9))
    )
    assert full.returncode == 1 and full.stderr.startswith("Error: ") and full.stderr.count("\n") == 1


@pytest.mark.parametrize("on_ctrl_c", [signal.SIG_DFL, signal.SIG_IGN], ids=["foreground", "background"])
def test_a_run_that_is_told_to_end_leaves_no_process_and_can_go_on(small_demo, tmp_path, on_ctrl_c):
    arguments = ["run", small_demo / "lidar" / "demo_ne.laz", "--results", tmp_path / "out", "--filter", "off"]
    command = [sys.executable, "-m", "crownflow.cli", *arguments]
    with psutil.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, on_ctrl_c)
    ) as run:
        while run.poll() is None and not list(tmp_path.glob("out/logs/*/*.log")):
            time.sleep(0.05)
        family = run.children(recursive=True)
        run.terminate()
        said = run.communicate()[1]
    assert run.returncode and said.count("Error") == 1 and "The same command goes on" in said
    _, left = psutil.wait_procs(family, timeout=2)
    assert family and not [process for process in left if process.status() != psutil.STATUS_ZOMBIE]
    crownflow(*arguments)
    assert len(read_trees(tmp_path / "out")) > 3
