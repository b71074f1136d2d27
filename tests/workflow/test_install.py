import os
import subprocess
import sys

from running import ROOT, read_trees


def test_a_wheel_runs_outside_the_checkout(small_demo, tmp_path):
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check", "install", "--no-deps", "--no-index"]
    subprocess.run([*pip, "--no-build-isolation", "--target", tmp_path / "site", ROOT], check=True, capture_output=True)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    command = [tmp_path / "site" / "bin" / "crownflow", "run", small_demo / "lidar" / "demo_ne.laz", "--results", "out"]
    command += ["--configfile", "config/papers/timber.yaml", "--filter", "off"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert len(read_trees(tmp_path / "out")) > 3
    assert set(read_trees(tmp_path / "out")["detector"]) == {"dome"}, "the paper's file came with the wheel"
    assert list((tmp_path / "site" / "crownflow").rglob("*.nbi")), "the installed copy did the work"
