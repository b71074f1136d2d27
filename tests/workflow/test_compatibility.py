"""What docs/compatibility.md promises. The files in released/ are never edited, only added to."""

import inspect
import re

import pytest
import yaml
from running import ROOT, crownflow

import crownflow as package
from crownflow.config.loading import load_config

RELEASED = ROOT / "tests" / "released"
TARGETS = {"all", "inventory", "mosaics", "report", "compare", "evaluate", "zones", "tagged_points"}


@pytest.mark.parametrize("path", sorted(RELEASED.glob("config-*.yaml")), ids=lambda path: path.name)
def test_a_released_config_keeps_every_value(path):
    stored = yaml.safe_load(path.read_text())
    loaded = load_config(stored).model_dump(mode="json")
    for key in stored.keys() - {"results"}:  # which becomes absolute
        kept = {name: loaded[key][name] for name in stored[key]} if isinstance(stored[key], dict) else loaded[key]
        assert kept == stored[key], key


@pytest.mark.parametrize(
    "line",
    [line for path in sorted(RELEASED.glob("flags-*.txt")) for line in path.read_text().splitlines()],
    ids=lambda line: line.split()[0],
)
def test_released_flags_are_still_taken(line):
    command, *flags = line.split()
    assert set(flags) <= set(re.findall(r"--[\w-]+", crownflow(command, "--help").stdout))


def test_rules_keep_the_names_that_profiles_and_modules_use():
    released = {name for path in RELEASED.glob("rules-*.txt") for name in path.read_text().split()}
    text = "\n".join(path.read_text() for path in (ROOT / "rules").glob("*.smk"))
    assert len(released) > 30 and released <= set(re.findall(r"rule (\w+):", text))


def test_released_rule_targets_exist(small_demo, tmp_path):
    extras = ["--zones", small_demo / "buildings.gpkg", "--tag-points", "true", "--detectors", "maxima,dome"]
    listed = crownflow("run", small_demo, "--results", tmp_path, *extras, "--list-target-rules", "--job-logs")
    assert set((listed.stdout + listed.stderr).split()) >= TARGETS


@pytest.mark.parametrize(
    ("name", "arguments", "keywords"),
    [
        ("height_model", ["lidar"], []),
        ("detect_trees", ["chm", "transform", "crs"], ["detector"]),
        ("find_trees", ["survey", "results"], ["cores"]),
        ("score", ["found", "reference"], ["match_distance"]),
    ],
)
def test_released_calls_still_bind(name, arguments, keywords):
    signature = inspect.signature(getattr(package, name))
    named = {key: key for key in keywords}
    assert signature.bind(*arguments, **named).arguments == {key: key for key in arguments} | named
