"""Crownflow as a user of Snakemake meets it. The Snakefiles are those of the manual."""

import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
from running import ROOT, crownflow, read_trees, refusal, snakemake

MODULE, SEVERAL, FETCHING = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "snakemake.md").read_text(), re.DOTALL)


@pytest.fixture
def project(tmp_path):
    (tmp_path / "crownflow").symlink_to(ROOT)
    return tmp_path


def put_cloud(small_demo, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(small_demo / "lidar" / "demo_ne.laz", path)


def rules_in(text):
    return set(re.findall(r"rule (\w+):", text))


def warnings_in(text):
    return set(re.findall(r"^(?:Warning|Note): +(.*)", text, re.MULTILINE))


def test_her_default_target_runs_and_she_gets_our_warnings(small_demo, project):
    (project / "Snakefile").write_text(MODULE)
    put_cloud(small_demo, project / "survey" / "lidar" / "a.laz")
    put_cloud(small_demo, project / "survey" / "old" / "stray.laz")
    text = snakemake(cwd=project)
    assert len(read_trees(project / "public")) > 3
    ours = crownflow("run", "survey", "--results", "out", "--until", "reduce_lidar", cwd=project)
    assert "stray.laz" in "".join(warnings_in(ours.stderr))
    assert warnings_in(ours.stderr) <= warnings_in(text)
    assert {path.name for path in project.iterdir()} == {
        *("Snakefile", "crownflow", "survey", "inventory", "public", "out", ".snakemake")
    }


def test_five_surveys_are_five_modules(small_demo, project):
    (project / "Snakefile").write_text(SEVERAL)
    names = ["north", "south", "east", "west", "centre"]
    for name in names:
        put_cloud(small_demo, project / "surveys" / name / "lidar" / "a.laz")
    text = snakemake("--dry-run", cwd=project)
    assert {f"{name}{step}" for name in names for step in ("reduce_lidar", "predict", "report")} <= rules_in(text)


def test_her_targets_work_before_the_survey_is_there(small_demo, project):
    fetch = re.search(r"rule fetch:.*?\n\n", FETCHING, re.DOTALL)[0]
    (project / "Snakefile").write_text(f"{MODULE}\n{fetch}")
    put_cloud(small_demo, project / "archive" / "a.laz")
    assert "run that rule first" in snakemake(cwd=project, fails=True)
    snakemake("survey/lidar/a.laz", cwd=project)
    assert {"trees_reduce_lidar", "publish"} <= rules_in(snakemake("--dry-run", cwd=project))


def test_one_command_fetches_and_then_detects(small_demo, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    (tmp_path / "Snakefile").write_text(FETCHING)
    put_cloud(small_demo, tmp_path / "archive" / "a.laz")
    snakemake(cwd=tmp_path)
    assert len(read_trees(tmp_path / "inventory")) > 3


@pytest.mark.parametrize(
    ("target", "last", "beyond"),
    [
        ("height", "height", "masks"),
        ("masks", "masks", "predict"),
        ("pseudo_labels", "merge_pseudo_labels", "predict"),
        ("model", "copy_model", "predict"),
        ("trees", "inventory", "evaluate"),
        ("out/trees.gpkg", "inventory", "evaluate"),
        ("scores", "evaluate", "report"),
    ],
)
def test_each_stage_is_a_target(small_demo, tmp_path, target, last, beyond):
    flags = ["--snakefile", ROOT / "Snakefile", "--dry-run", "--config", f"data={small_demo}", "results=out"]
    planned = rules_in(snakemake(target, *flags, cwd=tmp_path))
    assert last in planned and beyond not in planned


def test_a_target_that_the_survey_cannot_give_says_what_it_lacks(small_demo, tmp_path):
    assert "`reference`" in refusal(small_demo / "lidar" / "demo_ne.laz", tmp_path, "scores")


def test_two_surveys_in_one_command_point_to_the_manual(small_demo, tmp_path):
    assert "'Several surveys' in docs/snakemake.md" in refusal(small_demo, tmp_path / "out", tmp_path)


def test_a_run_by_snakemake_stores_its_settings_and_fills_snakemakes_report(small_demo, tmp_path):
    flags = ["--snakefile", ROOT / "Snakefile", "--config", f"data={small_demo}", "detector=maxima", "filter=off"]
    snakemake(*flags, cwd=tmp_path)
    crownflow("export", tmp_path / "results", tmp_path / "boxes.csv", "--format", "deepforest")  # needs the settings
    snakemake("--report", tmp_path / "run.zip", *flags, cwd=tmp_path)
    with zipfile.ZipFile(tmp_path / "run.zip") as archive:
        results = {Path(name).name: archive.read(name) for name in archive.namelist() if "/data/raw/" in name}
    assert results.keys() == {"report.html", "metrics.json", "figures.csv"}
    assert f"trees,{len(read_trees(tmp_path / 'results'))}\n" in results["figures.csv"].decode()
