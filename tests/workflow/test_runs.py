import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from running import ROOT, read_metrics, read_trees, refusal, run

from crownflow.demo.laser import POINT
from crownflow.demo.writing import write_points
from crownflow.errors import CrownflowError
from crownflow.plan.start import make_plan

MAXIMA = ("--detector", "maxima", "--filter", "off")


@pytest.fixture(scope="module")
def finished(small_demo, tmp_path_factory):
    results = tmp_path_factory.mktemp("results")
    command = [sys.executable, "-m", "snakemake", "--cores", "2", "--config", f"data={small_demo}"]
    done = subprocess.run(
        [*command, f"results={results}", "detector=maxima", "filter=off"], cwd=ROOT, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    return results


def test_the_known_trees_are_found_once_each_with_a_valid_crown(finished):
    trees, crowns = read_trees(finished), read_trees(finished, "crowns")
    assert read_metrics(finished)["f1"] > 0.7
    assert trees.tree_id.is_unique and trees.tree_id.equals(crowns.tree_id)
    assert crowns.is_valid.all() and crowns.contains(trees).all()
    assert (finished / "report.html").stat().st_size > 100_000


@pytest.mark.parametrize("layer", ["dtm", "dsm", "nhm", "chm", "ndvi", "shadow", "vegetation"])
def test_each_raster_covers_the_survey(finished, layer):
    with rasterio.open(finished / "rasters" / f"{layer}.vrt") as raster:
        assert raster.read(1, masked=True).count() * 0.25 == pytest.approx(80 * 80, rel=0.03)


def test_reruns_do_only_what_changed(finished, small_demo):
    assert run(small_demo, finished, *MAXIMA) == {}
    jobs = run(small_demo, finished, *MAXIMA, "--config", "maxima.window=2.3")
    assert set(jobs) == {"detect", "rows", "stems", "inventory", "evaluate", "report"}


def test_bare_ground_gives_an_empty_inventory(tmp_path):
    points = np.zeros(2000, POINT)
    points["x"], points["y"] = np.random.default_rng(0).uniform(0, 20, (2, 2000)) + np.array([[4e5], [5e6]])
    points["classification"], points["return_number"], points["number_of_returns"] = 2, 1, 1
    write_points(tmp_path / "survey" / "lidar" / "field.laz", points)
    run(tmp_path / "survey", tmp_path / "out")
    assert read_trees(tmp_path / "out").empty


def test_an_empty_folder_is_refused(tmp_path):
    (tmp_path / "nothing").mkdir()
    assert "nothing: found no LiDAR" in refusal(tmp_path / "nothing", tmp_path / "out")


def test_a_cut_off_point_cloud_is_refused(small_demo, tmp_path):
    survey = shutil.copytree(small_demo, tmp_path / "survey")
    victim = survey / "lidar" / "demo_ne.laz"
    victim.write_bytes(victim.read_bytes()[:20_000])
    with pytest.raises(CrownflowError, match=r"demo_ne\.laz: this point cloud is cut off"):
        make_plan({"data": survey, "results": tmp_path / "out"})


def test_layers_that_do_not_overlap_are_refused(small_demo, tmp_path):
    survey = shutil.copytree(small_demo, tmp_path / "survey")
    with rasterio.open(survey / "imagery" / "demo.tif", "r+") as raster:
        raster.transform = rasterio.Affine.translation(5000, 0) @ raster.transform
    with pytest.raises(CrownflowError, match=r"demo\.tif: the imagery layer does not overlap"):
        make_plan({"data": survey, "results": tmp_path / "out"})


def test_a_misspelt_key_is_refused_by_snakemake_too(small_demo, tmp_path):
    command = [sys.executable, "-m", "snakemake", "--cores", "1", "--config", f"data={small_demo}", "detecter=maxima"]
    done = subprocess.run([*command, f"results={tmp_path}"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Did you mean `detector`?" in done.stderr and "Traceback" not in done.stderr


def test_results_inside_the_survey_are_refused(small_demo):
    assert "inside the survey" in refusal(small_demo, small_demo / "out")
    assert not (small_demo / "out").exists()
