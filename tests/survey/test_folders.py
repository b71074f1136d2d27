"""Survey folders and config files as they really arrive."""

import html
import os
import shutil

import pandas as pd
import pytest
from running import crownflow, read_metrics, run

from crownflow.cli import main
from crownflow.config.loading import load_config, read_config_file
from crownflow.errors import ConfigError, SurveyError
from crownflow.survey.catalogue import open_survey
from crownflow.survey.discovery import find_files
from crownflow.survey.finding.listing import named_in
from crownflow.survey.vectors.annotations import read_annotations

AWKWARD = "Forêt [2024] {a} (b) 'c' \"d\" $HOME `echo e` $(echo f) & g; h! #1 %s?"


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def found(data, **inputs):
    files = find_files(data, {kind: [str(pattern)] for kind, pattern in inputs.items()})
    return {kind: sorted(path.name for path in paths) for kind, paths in files.items()}


def test_sidecars_hidden_files_and_old_copies_are_left_out(tmp_path):
    touch(tmp_path, "LiDAR/A.LAZ", "LiDAR/2024/b.copc.laz", "Imagery/c.TIF", "Buildings.SHP", "Reference.CSV")
    touch(tmp_path, "LiDAR/._A.LAZ", "LiDAR/A.lax", "LiDAR/.trash/d.laz", "LiDAR/__MACOSX/e.laz", "lidar.old/f.laz")
    touch(tmp_path, "Imagery/c.TIF.ovr", "Imagery/c.tfw", "Imagery/Thumbs.db", "Buildings.DBF", "reference.shp.xml")
    assert found(tmp_path) == {"lidar": ["A.LAZ", "b.copc.laz"], "imagery": ["c.TIF"], "buildings": ["Buildings.SHP"]}
    assert named_in(tmp_path, "reference") == [tmp_path / "Reference.CSV"]


def test_links_are_followed_once(tmp_path):
    touch(tmp_path, "store/a.laz", "survey/imagery/b.tif", "survey/chm/c.tif")
    (tmp_path / "survey/lidar").symlink_to(tmp_path / "store")
    (tmp_path / "store/twice.laz").symlink_to("a.laz")
    (tmp_path / "store/loop").symlink_to(".")
    (tmp_path / "survey/imagery/up").symlink_to("..")
    assert found(tmp_path / "survey") == {"lidar": ["a.laz"], "chm": ["c.tif"], "imagery": ["b.tif"]}


def test_a_broken_link_is_named(tmp_path):
    (tmp_path / "lidar").symlink_to(tmp_path / "unmounted")
    with pytest.raises(SurveyError, match=r"lidar.*link"):
        open_survey(load_config({"data": tmp_path}))


def test_loose_point_clouds_are_lidar(tmp_path):
    touch(tmp_path, "flat/a.laz", "flat/b.LAS", "other/c.tif")
    lidar = {"lidar": ["a.laz", "b.LAS"]}
    assert found(tmp_path / "flat") == lidar
    assert found(tmp_path / "flat/a.laz") == {"lidar": ["a.laz"]}
    assert found(tmp_path / "flat", imagery=tmp_path / "other") == lidar | {"imagery": ["c.tif"]}
    touch(tmp_path, "flat/imagery/d.tif")
    assert found(tmp_path / "flat") == lidar | {"imagery": ["d.tif"]}


def test_a_glob_works_under_a_folder_with_brackets(tmp_path):
    touch(tmp_path / AWKWARD, "a.laz", "deep/b.laz", "c[1].laz")
    assert found(None, lidar=tmp_path / AWKWARD / "**/[ab].laz") == {"lidar": ["a.laz", "b.laz"]}
    assert found(None, lidar=tmp_path / AWKWARD / "c[1].laz") == {"lidar": ["c[1].laz"]}


def test_a_name_in_a_legacy_encoding_is_refused(tmp_path):
    touch(tmp_path, os.fsdecode(b"for\xeat.laz"))
    with pytest.raises(SurveyError, match="Rename it"):
        found(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_yaml_saved_on_windows(encoding, tmp_path, capsys):
    text = "data: /Forêt\r\nresults: 2024_06\r\nfilter: off\r\ntile_size: 0500\r\nmaxima:\r\n  window: 3.50\r\n"
    (path := tmp_path / "a.yaml").write_bytes(text.encode(encoding))
    clean = {"data": "/Forêt", "results": "2024_06", "filter": "off", "tile_size": 500, "maxima": {"window": 3.5}}
    assert load_config(read_config_file(path)) == load_config(clean)
    assert ("Windows-1252" in capsys.readouterr().err) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('data: "C:\\data"', "single quotes"),
        ('results: "out\\new"', "single quotes"),
        ("results: C:\\out", "Windows path"),
        ("maxima:\n\twindow: 3", "line 2.*indent with spaces"),
        ("seed: 1\nseed: 2", "`seed` is set again on line 2"),
    ],
)
def test_yaml_that_would_be_misread_is_refused(text, cause, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ConfigError, match=cause):
        load_config(read_config_file(tmp_path / "a.yaml"))


def test_shell_characters_in_results_are_refused_on_a_cluster(tmp_path, capsys):
    assert main(["run", str(tmp_path / "survey"), "--results", str(tmp_path / "$a"), "--profile", "slurm"]) == 1
    assert "would interpret $" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_read_only_survey_with_awkward_names_runs(small_demo, tmp_path):
    survey, results = tmp_path / f"in {AWKWARD}", tmp_path / f"out {AWKWARD}"
    survey.mkdir()
    shutil.copy(small_demo / "lidar" / "demo_sw.laz", survey / f"{AWKWARD}.LAZ")
    points = read_annotations(small_demo / "reference.gpkg").trees.centroid.get_coordinates()
    reference = survey / f"reference.<b>{AWKWARD}.csv"
    points.to_csv(reference, sep=";", decimal=",")

    def state():  # permissions alone do not stop root
        return {path: path.stat().st_mtime_ns for path in [survey, *survey.iterdir()]}

    for path in (before := state()):
        path.chmod(0o555)
    try:
        run(survey, results, "--detector", "maxima", "--filter", "off")
        assert state() == before
    finally:
        survey.chmod(0o755)
    assert sorted(tmp_path.iterdir()) == [survey, results]
    assert read_metrics(results)["precision"] > 0.5
    page = (results / "report.html").read_text(encoding="utf-8")
    assert f"{reference.name} states no CRS" in html.unescape(page)
    assert "reference.<b>" not in page
    crownflow("export", results, results / "trees.csv")
    assert len(pd.read_csv(results / "trees.csv")) >= read_metrics(results)["found"] > 0
    assert main(["evaluate", str(results / "trees.parquet"), str(results / "trees.gpkg"), "--bootstrap", "0"]) == 0
