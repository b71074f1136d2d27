import json
import shutil

import numpy as np
import pyogrio
import pytest
from running import read_metrics, read_trees, run
from scipy.spatial import KDTree

from crownflow.errors import CrownflowError
from crownflow.learning.model import SHIPPED, read_card
from crownflow.plan.start import make_plan

QUICK = ("--filter", "off", "--config", "fusion.steps=4", "fusion.pixel=0.2", "fusion.adapt=on")


def plan_for(tmp_path, **values):
    return make_plan({"results": tmp_path / "out", **values})


@pytest.fixture(scope="module")
def one_tile(small_demo, tmp_path_factory):
    """A quarter of the LiDAR, under the whole image, makes few jobs."""
    folder = tmp_path_factory.mktemp("one_tile")
    (folder / "lidar").mkdir()
    shutil.copy(small_demo / "lidar" / "demo_ne.laz", folder / "lidar")
    shutil.copytree(small_demo / "imagery", folder / "imagery")
    shutil.copy(small_demo / "reference.gpkg", folder)
    return folder


@pytest.fixture(scope="module")
def adapted(one_tile, tmp_path_factory):
    results = tmp_path_factory.mktemp("adapted")
    jobs = run(one_tile, results, "--tile-size", 1300, *QUICK)
    assert {"alignment", "pseudo_labels", "samples", "train", "predict"} <= set(jobs)
    return results


def test_the_whole_chain_finds_the_trees(adapted):
    assert read_metrics(adapted)["f1"] > 0.65
    assert set(read_trees(adapted).detector) == {"fusion"}
    assert "pseudo-labels" in read_card(adapted / "model", "fusion").origin[-1]


def test_a_stored_model_gives_the_same_trees_in_other_tiles_without_training(adapted, one_tile, tmp_path):
    jobs = run(one_tile, tmp_path, "--model", adapted / "model", "--filter", "off")
    assert len(list(tmp_path.glob("rasters/masks/*/*.vegetation.tif"))) == 4
    assert not {"train", "thresholds", "alignment"} & set(jobs)
    first, second = (read_trees(folder).get_coordinates().to_numpy() for folder in (adapted, tmp_path))
    assert len(first) == len(second)
    assert KDTree(first).query(second)[0].max() < 0.05


def test_corrected_pseudo_labels_retrain_and_leave_the_layers_alone(adapted, one_tile, tmp_path):
    labels = shutil.copy(adapted / "pseudo_labels" / "fusion.gpkg", tmp_path / "mine.gpkg")
    jobs = run(one_tile, adapted, "--tile-size", 1300, "--labels", labels, *QUICK)
    assert set(jobs) == {"samples", "train", "predict", "stems", "mosaics", "inventory", "evaluate", "report"}
    assert "THE SCORES ARE TOO HIGH" in (adapted / "report.html").read_text()
    later = plan_for(tmp_path, data=one_tile, model=adapted / "model")
    assert any("trained on labels that lie on the ground of the reference" in line for line in later.warnings)


@pytest.mark.parametrize(("side", "warning"), [(9, "too little to matter"), (40, "THE SCORES ARE TOO HIGH")])
def test_the_warning_of_shared_ground_follows_its_share(small_demo, tmp_path, side, warning):
    reference = pyogrio.read_dataframe(small_demo / "reference.gpkg", layer="trees")
    tree = reference.geometry.centroid.iloc[[0]]
    for name, half in (("labels", side / 2), ("reference", 50)):
        pyogrio.write_dataframe(tree.to_frame("geometry"), tmp_path / f"{name}.gpkg", "trees")
        plots = tree.buffer(half, cap_style="square").to_frame("geometry")
        pyogrio.write_dataframe(plots, tmp_path / f"{name}.gpkg", "plots")
    plan = plan_for(tmp_path, data=small_demo, labels=tmp_path / "labels.gpkg", reference=tmp_path / "reference.gpkg")
    (line,) = (line for line in plan.warnings if "ground" in line and "labels" in line)
    assert warning in line


def test_scratch_needs_something_to_learn_from(small_demo, tmp_path):
    with pytest.raises(CrownflowError, match="nothing to learn from"):
        plan_for(tmp_path, inputs={"imagery": small_demo / "imagery"}, model="scratch")


def test_a_model_that_does_not_fit_the_data_is_refused(small_demo, tmp_path):
    model = shutil.copytree(SHIPPED, tmp_path / "model")
    card = json.loads((model / "fusion.json").read_text())
    (model / "fusion.json").write_text(json.dumps(card | {"layers": ["height"]}))
    with pytest.raises(CrownflowError, match="the model reads height, but the survey has blue, green"):
        plan_for(tmp_path, inputs={"imagery": small_demo / "imagery"}, model=model)


def test_training_looks_at_a_bounded_part_of_a_county():
    from crownflow.geometry.grid import Bounds
    from crownflow.geometry.tiling import batches
    from crownflow.learning.windows import PSEUDO_AREA, pseudo_windows

    county, image = [Bounds(0, 0, 12_000, 9_000)], [Bounds(0, 0, 3_000, 2_000)]
    by_batch = pseudo_windows(county, image, batches(county, 1000), 0)
    windows = [window.bounds for windows in by_batch.values() for window in windows]
    assert sum(window.area for window in windows) == pytest.approx(PSEUDO_AREA, rel=0.1)
    assert np.mean([window.right <= 3000 and window.top <= 2000 for window in windows]) > 0.5
