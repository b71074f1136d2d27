import json
import shutil
import subprocess
import sys
from dataclasses import replace

import laspy
import numpy as np
import pytest
from running import ROOT, crownflow, read_trees, run

from crownflow.config.loading import load_config
from crownflow.errors import ConfigError
from crownflow.plan.extras import WRITER, read_pipeline
from crownflow.plan.start import make_plan
from crownflow.survey.catalogue import open_survey
from crownflow.survey.lidar.piping import COUNTS, checked_count, pipe_lidar, piped_sources

SMRF = ROOT / "config" / "pdal" / "smrf.json"
ELM = {"type": "filters.elm"}
needs_pdal = pytest.mark.skipif(not shutil.which("pdal"), reason="the pdal command is not installed")


@pytest.fixture(scope="module")
def survey(small_demo):
    return open_survey(load_config({"data": small_demo}))


def pipeline(folder, content):
    (folder / "pipeline.json").write_text(content if isinstance(content, str) else json.dumps(content))
    return str(folder / "pipeline.json")


@pytest.mark.parametrize(
    "content",
    [
        [ELM],
        {"pipeline": [ELM]},
        ["in.laz", ELM, "out.laz"],
        [{"filename": "in.laz"}, ELM],
        [{"type": "readers.copc", "filename": "in.laz", "resolution": 5}, ELM, {"type": "writers.gdal"}],
    ],
)
def test_our_reader_and_writer_replace_the_users(tmp_path, content):
    assert read_pipeline(pipeline(tmp_path, content)) == [{"type": "readers.las"}, ELM, WRITER]


def test_tags_and_the_readers_options_stay(tmp_path):
    reader = {"type": "readers.las", "tag": "a", "override_srs": "EPSG:25833"}
    stages = [reader | {"filename": "in.laz"}, ELM | {"tag": "b"}, {"type": "writers.las", "inputs": ["b"]}]
    assert read_pipeline(pipeline(tmp_path, stages)) == [reader, ELM | {"tag": "b"}, WRITER | {"inputs": ["b"]}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[{", "not JSON"),
        ({"stages": [ELM]}, "no PDAL pipeline"),
        ([3], "no PDAL pipeline"),
        (["in.laz", "out.laz"], "has no filter"),
        ([ELM, {"slope": 1}], "without a type"),
        (["a.laz", "b.laz", ELM], "b.laz is no filter"),
        ([ELM, {"type": "writers.gdal"}, "out.laz"], "writers.gdal is no filter"),
        ([{"type": "filters.reprojection"}], "off their tiles"),
    ],
)
def test_a_pipeline_that_cannot_work_is_refused(tmp_path, content, message):
    with pytest.raises(ConfigError, match=f"pipeline.json: .*{message}"):
        read_pipeline(pipeline(tmp_path, content))


def test_a_missing_pipeline_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.json: cannot open it"):
        read_pipeline(str(tmp_path / "absent.json"))


def test_without_pdal_nothing_starts(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ConfigError, match=r"--sdm conda.*conda install -c conda-forge pdal"):
        make_plan({"results": tmp_path / "out", "pdal_pipeline": SMRF})
    assert not (tmp_path / "out").exists()


def test_the_rule_comes_before_the_points_are_read(small_demo, tmp_path):
    """A dry run calls no pdal, so it may leave out the look for one."""
    code = "import crownflow.plan.start as s, snakemake.cli as c; s.check_pdal = lambda _: None; c.main()"
    flags = ["-n", "-c1", "-s", ROOT / "Snakefile", "--config", f"data={small_demo}", f"pdal_pipeline={SMRF}"]
    done = subprocess.run([sys.executable, "-c", code, *flags], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert "rule pdal:\n    output: work/pdal/" in done.stdout
    assert "rule reduce_lidar:\n    input: work/pdal/" in done.stdout


def test_moved_points_are_refused(survey, tmp_path):
    source = survey.of("lidar")[0]
    cloud = laspy.read(source.path)
    cloud = cloud[np.arange(0, source.count, 2)]
    cloud.write(tmp_path / "thinned.laz")
    assert checked_count(source, survey.frame, tmp_path / "thinned.laz") == (source.count + 1) // 2
    cloud.x = np.asarray(cloud.x) + 30
    cloud.write(tmp_path / "moved.laz")
    with pytest.raises(ConfigError, match="Remove the stage that moves them"):
        checked_count(source, survey.frame, tmp_path / "moved.laz")


def test_piped_files_take_the_place_of_the_originals(survey, tmp_path):
    piped, _emptied, damaged = sources = survey.of("lidar")[:3]
    (tmp_path / COUNTS).write_text("[7, 0, null]")
    assert piped_sources(sources, tmp_path) == [replace(piped, path=str(tmp_path / "0.laz"), count=7), damaged]


def test_a_damaged_file_is_left_for_the_usual_message(survey, tmp_path):
    source = survey.of("lidar")[0]
    cut = shutil.copyfile(source.path, tmp_path / "cut.laz")
    cut.write_bytes(cut.read_bytes()[:5000])
    sources = [replace(source, path=str(cut))]
    pipe_lidar(sources, survey.frame, read_pipeline(str(SMRF)), tmp_path / "piped")
    assert piped_sources(sources, tmp_path / "piped") == sources


@needs_pdal
def test_smrf_finds_the_ground_of_an_unclassified_file(survey, tmp_path):
    source = survey.of("lidar")[0]
    cloud = laspy.read(source.path)
    ground = np.asarray(cloud.classification) == 2
    cloud.classification[ground] = 1
    cloud.write(tmp_path / "tile [1] #2.laz")
    sources = [replace(source, path=str(tmp_path / "tile [1] #2.laz"))]
    pipe_lidar(sources, survey.frame, read_pipeline(str(SMRF)), tmp_path / "piped")
    (piped,) = piped_sources(sources, tmp_path / "piped")
    after = laspy.read(piped.path)
    assert sorted(after.X) == sorted(cloud.X)
    found = {tuple(point) for point in after.xyz[after.classification == 2]}
    true = {tuple(point) for point in cloud.xyz[ground]}
    assert len(found & true) > 0.8 * len(found | true)


@needs_pdal
def test_the_trees_come_from_the_piped_points(small_demo, tmp_path):
    low = pipeline(tmp_path, [{"type": "filters.range", "limits": "Classification[2:2]"}])
    flags = ["--detector", "maxima", "--filter", "off"]
    assert run(small_demo, tmp_path / "out", *flags, "--pdal-pipeline", low)["pdal"] == 1
    assert len(read_trees(tmp_path / "out")) == 0
    assert "pdal" not in run(small_demo, tmp_path / "out", *flags)
    assert len(read_trees(tmp_path / "out")) > 10


@needs_pdal
def test_pdals_own_complaint_reaches_the_user(small_demo, tmp_path):
    wrong = pipeline(tmp_path, [{"type": "filters.unheard"}])
    done = crownflow("run", small_demo, "--results", tmp_path / "out", "--pdal-pipeline", wrong, check=False)
    assert done.returncode != 0
    assert "PDAL failed" in done.stderr
    assert "filters.unheard" in done.stderr
