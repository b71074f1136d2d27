"""Two flights over cones, through the files that the jobs read."""

import numpy as np
import pytest
from stands import cone_heights, layers_of, trees_at

from crownflow.errors import SurveyWarning
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import batches
from crownflow.inventory.table import Trees
from crownflow.layers.store import Batch, write_layers
from crownflow.postprocess.change.flight_files import FlightFiles
from crownflow.postprocess.change.judging import expected_top, judge_tiles
from crownflow.postprocess.change.merging import change_table, side_of, summary, warn_of_doubts
from crownflow.postprocess.change.shift import measure_shift
from crownflow.survey.frame import Frame

FRAME, GROUND = Frame("EPSG:32633"), Bounds(0, 0, 100, 100)
RNG = np.random.default_rng(0)
XY = np.mgrid[8:95:12, 8:95:12].reshape(2, -1).T + RNG.uniform(-2, 2, (64, 2))
RADIUS, HEIGHT = RNG.uniform(2.5, 4, 64), RNG.uniform(8, 20, 64)


def stand(rows=slice(None), shift=(0, 0), growth=0):
    return trees_at(XY[rows] + shift, RADIUS[rows], HEIGHT[rows] + growth)


def flight(folder, standing, detected=None, *, bounds=GROUND, tile_size=1000, edit=None):
    """`edit` changes the layers of the whole ground in place."""
    whole, detected = layers_of(standing, bounds), standing if detected is None else detected
    if edit:
        edit(whole)
    tiles = [tile for group in batches([bounds], tile_size).values() for tile in group]
    folder.mkdir()
    for tile in tiles:
        cut = whole.grid.slices(Grid.covering(tile.padded, 0.5))
        write_layers(folder, tile, {name: values[cut] for name, values in whole.arrays.items()}, FRAME, 0.5)
    detected[bounds.holds(detected.x, detected.y)].save(folder / "trees.npz")
    return FlightFiles([Batch(tiles, [], FRAME, 0.5)], [[str(folder)]], [str(folder / "trees.npz")], [list(bounds)])


def compare(later, earlier, evidence="height"):
    """The rows, each with the number of the tree that stands nearest, and the summary."""
    found = measure_shift(later, earlier, evidence, 10)
    verdicts, shift = [judge_tiles(later, earlier, found, 8)], found["applied_shift_m"]
    now = side_of(map(Trees.load, later.trees), verdicts, (0, 0), is_later=True)
    table, xy = change_table(now, side_of(map(Trees.load, earlier.trees), verdicts, shift, is_later=False))
    table.index = np.hypot(*(xy[:, None] - XY).T).argmin(axis=0)
    return table.sort_index(), found | summary(table)


def numbers(table, status):
    return table.index[table.status == status].tolist()


@pytest.mark.parametrize("tile_size", [1000, 40])
def test_lost_and_new_follow_the_canopy_and_not_the_detections(tile_size, tmp_path):
    later = flight(
        tmp_path / "a", stand(slice(3, None), growth=1), stand(slice(9, None), growth=1), tile_size=tile_size
    )
    earlier = flight(tmp_path / "b", stand(slice(62), (-3, 2.2)), stand(slice(50), (-3, 2.2)), tile_size=tile_size)
    table, about = compare(later, earlier)
    assert about["applied_shift_m"] == pytest.approx((3, -2.2), abs=0.15)
    assert (numbers(table, "lost"), numbers(table, "new")) == ([0, 1, 2], [62, 63])
    assert numbers(table, "kept") == list(range(3, 62)) and about["kept_in_both"] == 41
    assert about["median_growth_m"] == pytest.approx(1, abs=0.15)
    assert table.height_change_m.notna().tolist() == (table.status == "kept").tolist()


def test_ground_that_one_survey_lacks_is_never_change(tmp_path):
    def hole(layers):
        for name in ("nhm", "chm"):
            layers[name][:50] = np.nan

    later = flight(tmp_path / "a", stand(), bounds=Bounds(0, 0, 74, 100))
    earlier = flight(tmp_path / "b", stand(), stand(XY[:, 1] < 74), bounds=Bounds(26, 0, 100, 100), edit=hole)
    table, about = compare(later, earlier)
    shared = np.flatnonzero((XY[:, 0] > 26) & (XY < 74).all(axis=1)).tolist()
    assert numbers(table, "kept") == shared and about["counts"]["unsure"] == about["one_survey_only"] > 20
    assert not numbers(table, "lost") and not numbers(table, "new")


def sampled(share, seed, foliage=1.0):
    def edit(layers):
        rng = np.random.default_rng(seed)
        returned = rng.random(layers.grid.shape) < share
        layers.arrays["count"] = returned.astype(np.uint8)
        layers["nhm"][returned & (rng.random(returned.shape) > foliage)] = 0

    return edit


@pytest.mark.parametrize(("share", "foliage"), [(0.15, 1), (0.6, 0.25)], ids=["sparse", "leaf-off"])
def test_a_thin_survey_loses_no_standing_tree(share, foliage, tmp_path):
    later = flight(tmp_path / "a", stand(slice(6, None)), edit=sampled(share, 1, foliage))
    table, about = compare(later, flight(tmp_path / "b", stand(), edit=sampled(0.9, 2)))
    assert numbers(table, "lost") == list(range(6)) and not numbers(table, "new")
    assert about["foliage"] == pytest.approx(foliage, abs=0.1)
    assert foliage < 1 or abs(table.height_change_m.mean()) < 0.3


def test_the_expected_top_is_that_of_thinning_at_random():
    rng = np.random.default_rng(0)
    heights = rng.uniform(10, 20, (1, 30))
    thinned = np.where(rng.random((20_000, 30)) < 0.2, heights, 0).max(axis=1)
    assert expected_top(heights, np.ones((1, 30)), np.array([0.2])) == pytest.approx(
        thinned[thinned > 0].mean(), abs=0.05
    )


def test_a_house_in_a_tree_s_place_and_a_tree_from_under_a_felled_one(tmp_path):
    def build(layers):
        x, y = layers.grid.xy(*np.indices(layers.grid.shape))
        layers.arrays["buildings"] = (house := np.hypot(x - XY[0, 0], y - XY[0, 1]) < 5).astype(np.uint8)
        layers["nhm"][house] = HEIGHT[0] + 3

    tall = 1 + HEIGHT[1:].argmax()
    others = stand(np.setdiff1d(np.arange(64), [0, tall]))
    later = flight(tmp_path / "a", Trees.join([others, trees_at([XY[tall]], 2, 4)]), edit=build)
    table, _ = compare(later, flight(tmp_path / "b", stand()))
    assert numbers(table, "lost") == [0, tall] and numbers(table, "unsure") == [tall]


def photographed(looks):
    """Without heights. `looks` gives the greenness and the brightness at the places of some trees."""

    def edit(layers):
        crowns, rng = layers.arrays.pop("chm") > 0, np.random.default_rng(0)
        del layers.arrays["nhm"]
        planes = np.where(crowns, [[[0.2]], [[0.3]]], [[[0.0]], [[0.5]]])
        for number, values in looks.items():
            place = cone_heights(stand([number]), *layers.grid.xy(*np.indices(layers.grid.shape))) > 0
            planes[:, place] = np.array(values)[:, None]
        greenness, shadow = (planes + rng.normal(0, 0.03, planes.shape)).astype(np.float32)
        layers.arrays |= {"greenness": greenness, "shadow": shadow, "green": crowns.astype(np.uint8)}

    return edit


def test_in_imagery_a_missing_detection_alone_is_no_loss(tmp_path):
    # 0 gave way to bare ground and 1 to a lawn. 2 was missed, 3 lies in shade, and 4 never was a tree.
    now = photographed({1: (0.2, 0.5), 2: (0.2, 0.3), 3: (0.0, 0.1)})
    later = flight(tmp_path / "a", stand(slice(5, None)), edit=now)
    table, _ = compare(later, flight(tmp_path / "b", stand(), edit=photographed({4: (0.0, 0.5)})), "canopy")
    assert (numbers(table, "lost"), numbers(table, "unsure")) == ([0, 1], [2, 3, 4])
    assert table.height_change_m.isna().all()


def test_surveys_too_far_apart_are_warned_of(tmp_path):
    other = trees_at(np.random.default_rng(1).uniform(0, 100, (40, 2)), 2, 12)
    _, about = compare(flight(tmp_path / "a", stand()), flight(tmp_path / "b", other))
    with pytest.warns(SurveyWarning) as raised:
        warn_of_doubts(about, 10)
    assert "could not be aligned" in str(raised[0].message) and "of the compared trees" in str(raised[1].message)


def test_no_trees_at_all(tmp_path):
    table, about = compare(*(flight(tmp_path / name, stand(slice(0))) for name in "ab"))
    assert table.empty and about["median_growth_m"] is None
