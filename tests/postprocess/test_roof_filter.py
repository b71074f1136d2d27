import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import shapely
from running import ROOT, read_trees, run

from crownflow.demo.scene import make_scene
from crownflow.errors import ConfigError, ModelError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.learning.model import SHIPPED, fingerprint, read_card
from crownflow.plan.plan import plan_roof_filter
from crownflow.plan.start import make_plan
from crownflow.postprocess.roof_filter.examples import (
    OPEN,
    ROAD,
    ROOF,
    TREE,
    UNSURE,
    Examples,
    candidates,
    find_examples,
    label_map,
)
from crownflow.postprocess.roof_filter.fitting import trusted
from crownflow.postprocess.roof_filter.patches import REACH, cut_patches
from crownflow.postprocess.roof_filter.prediction import filter_tiles, near_buildings, predictor_from, probabilities
from crownflow.postprocess.roof_filter.training import train_filter
from crownflow.postprocess.settings import CnnFilter

SCENE = make_scene(side=80)  # the shipped weights never saw it
HOUSES = shapely.union_all([building.footprint for building in SCENE.buildings])


def filtering(tmp_path, **values):
    return plan_roof_filter(make_plan({"results": str(tmp_path), "detector": "maxima"} | values))


def never(patches):
    raise AssertionError("the network was asked")


@pytest.mark.parametrize("pixel", [0.25, 0.5, 1])
def test_a_patch_spans_the_same_ground_at_any_pixel_size(pixel):
    grid = Grid.covering(Bounds(0, 0, 40, 40), pixel)
    x, y = grid.xy(*np.indices(grid.shape))
    inner, edge = cut_patches(Layers(grid, {"nhm": x + y / 2}), np.array([20.1, 1.1]), np.array([15.1, 15.1]))
    metres = np.arange(-REACH, REACH + 1) / 2
    assert inner[0] == pytest.approx(20.1 + metres + (15.1 - metres[:, None]) / 2, abs=0.8 * pixel)
    assert np.isnan(inner[1]).all()
    assert np.array_equal(np.isnan(edge[0, 0]), 1.1 + metres < 0)


def street():
    """Two mapped houses with a garden between them, and an unmapped one beyond. Everything is 8 m high."""
    arrays = {name: np.zeros((200, 300), np.uint8) for name in ("footprints", "top_class")}
    arrays["footprints"][80:120, 40:60] = arrays["footprints"][80:120, 100:120] = 1
    arrays["top_class"][80:120, 200:220] = 6
    arrays |= {"nhm": np.full((200, 300), 8, np.float32), "road_distance": np.full((200, 300), 9, np.float32)}
    arrays["road_distance"][:, 90] = 0
    return Layers(Grid(0, 0, 300, 200, 0.5), arrays)


def test_trees_are_labelled_only_where_the_map_reaches():
    labels = label_map(street(), building_class=False)[100]
    assert labels[[50, 61, 80, 90, 130, 210]].tolist() == [ROOF, UNSURE, TREE, TREE, OPEN, OPEN]
    labels = label_map(street(), building_class=True, road_reach=0)[100]
    assert labels[[90, 210, 230]].tolist() == [ROAD, ROOF, TREE]


def test_an_unmapped_roof_is_not_labelled_as_a_tree_nor_a_crown_over_a_house_as_a_roof():
    trees, others = trusted(np.array([TREE, TREE, OPEN, OPEN, ROOF, ROOF]), np.array([0.02, 0.4, 0.6, 0.98, 0.6, 0.98]))
    assert np.flatnonzero(trees).tolist() == [1, 3]
    assert np.flatnonzero(others).tolist() == [4]


@pytest.mark.parametrize("names", [("nhm",), ("nhm", "count", "split")])
def test_the_shipped_weights_part_roofs_from_trees(demo_layers, names):
    layers = Layers(demo_layers.grid, {name: demo_layers[name] for name in names})
    found = candidates(layers)
    kept, rejected = filter_tiles([layers], found, predictor_from(SHIPPED), 0.5, everywhere=False)
    before, after = (shapely.intersects_xy(HOUSES, trees.x, trees.y) for trees in (found, kept))
    assert len(kept) + len(rejected) == len(found) and before.sum() >= 6
    assert after.sum() <= 0.2 * before.sum()
    assert (~after).sum() >= 0.95 * (~before).sum()


def test_a_wood_is_not_even_screened(demo_layers):
    west, _, east, north = SCENE.bounds
    wood = demo_layers.around(Bounds(west, north - 15, east, north), 0)
    trees = candidates(wood)
    assert len(trees) > 15
    assert np.isnan(probabilities(wood, trees, never, everywhere=False)).all()


def test_a_canopy_model_without_roofs_is_neither_screened_nor_sampled(demo_layers):
    source = replace(demo_layers.sources[0], kind="chm")
    arrays = {name: demo_layers[name] for name in ("nhm", "chm", "footprints", "buildings")}
    with_roofs = Layers(demo_layers.grid, arrays, sources=[source])
    without = replace(with_roofs, arrays=arrays | {"nhm": arrays["chm"]})
    assert near_buildings(with_roofs).any() and len(find_examples(with_roofs, building_class=True).label)
    assert not near_buildings(without).any() and not len(find_examples(without, building_class=True).label)


def test_nothing_to_screen_or_to_learn_needs_no_torch():
    code = (
        "import sys; from crownflow.postprocess.roof_filter import prediction, training; exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("channels", ["all", "height"])
def test_training_on_a_survey_learns_what_the_shipped_weights_do_not_know(demo_layers, tmp_path, channels):
    """Here, that tall crowns are unwanted."""
    found = candidates(demo_layers, ("chm",))
    patches, tall = cut_patches(demo_layers, found.x, found.y), found.height > 15
    label = np.where(tall, ROAD, TREE).astype(np.uint8)
    examples = Examples(np.tile(patches[::2], (3, 1, 1, 1)), np.tile(label[::2], 3), np.empty(0))
    train_filter(examples, CnnFilter(steps=60 if channels == "all" else 15, channels=channels), tmp_path)
    assert np.mean((predictor_from(tmp_path)(patches[1::2]) < 0.5) == tall[1::2]) > 0.8
    assert (read_card(tmp_path, "filter").layers == ["height"]) == (channels == "height")


def test_too_few_examples_leave_the_shipped_filter(tmp_path):
    train_filter(Examples.join([]), CnnFilter(), tmp_path)
    assert fingerprint(tmp_path, "filter") == fingerprint(SHIPPED, "filter")


def test_what_the_plan_makes_of_the_switch_and_the_model(small_demo, tmp_path):
    assert filtering(tmp_path, data=small_demo).batches
    assert filtering(tmp_path, data=small_demo, filter="off") is None
    assert not filtering(tmp_path, data=small_demo, model="shipped").batches
    image = {"inputs": {"imagery": str(small_demo / "imagery")}, "detector": "street"}
    assert filtering(tmp_path, **image) is None
    with pytest.raises(ConfigError, match="filter=on needs height"):
        filtering(tmp_path, **image, filter="on")
    (folder := tmp_path / "model").mkdir()
    assert filtering(tmp_path, data=small_demo, model=str(folder)).start.folder == SHIPPED
    shutil.copy(SHIPPED / "filter.json", folder)
    with pytest.raises(ModelError, match="holds no filter model"):
        filtering(tmp_path, data=small_demo, model=str(folder))
    shutil.copy(SHIPPED / "filter.safetensors", folder)
    assert filtering(tmp_path, data=small_demo, model=str(folder)).start.folder == folder


def test_the_workflow_moves_unmapped_roofs_to_a_layer_of_their_own(small_demo, tmp_path):
    survey = shutil.copytree(small_demo, tmp_path / "survey", ignore=shutil.ignore_patterns("imagery", "reference.*"))
    out = tmp_path / "out"
    run(survey, out, "--detector", "maxima", "--config", "masks.roof_returns=false", "tile_size=2000")
    kept, rejected = read_trees(out), read_trees(out, "rejected")
    detected = Trees.join([Trees.load(path) for path in out.glob("work/trees/maxima/*.npz")])
    assert sorted([*kept.tree_id, *rejected.tree_id]) == sorted(detected.tree_id)
    assert rejected.intersects(HOUSES).sum() > kept.intersects(HOUSES).sum()
    assert (rejected.tree_probability < 0.5).all() and rejected.reason.str.startswith("roof-like").all()
    assert read_card(out / "model", "filter").origin


@pytest.mark.parametrize(("name", "kind"), [("delft", 0), ("delft", 1), ("lidarhd", 0)])
def test_real_roofs_go_and_real_trees_stay(real_data, tmp_path, monkeypatch, name, kind):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from filter import open_town, outcome, trained

    site = open_town(real_data / name)[kind]
    roof, tree, gone = outcome(site, trained(site, tmp_path))
    assert roof.sum() > 50 and tree.sum() > 50
    assert gone[roof].mean() >= 0.94 and gone[tree].mean() <= 0.05
