import numpy as np
import pytest

from crownflow.detectors.region_growing import RegionGrowing
from crownflow.detectors.region_growing.detection import detect, grow_regions
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import Layers

GRID = Grid.covering(Bounds(0, 0, 60, 40), 0.5)
X, Y = GRID.xy(*np.indices(GRID.shape))


def crowns(*trees):
    domes = [height * (1 - 0.5 * ((X - x) ** 2 + (Y - y) ** 2) / radius**2) for x, y, radius, height in trees]
    return np.max([np.where(dome >= dome.max() / 2, dome, 0) for dome in domes], axis=0).astype(np.float32)


@pytest.mark.parametrize("seed", range(5))
def test_regions_match_a_search_through_all_assigned_cells(seed):
    random = np.random.default_rng(seed)
    surface, canopy = random.random((17, 21), np.float32), random.random((17, 21)) < 0.5
    reach = random.uniform(1.5, 4)
    expected, assigned = np.full(surface.shape, -1), []
    for cell in sorted(map(tuple, np.argwhere(canopy)), key=lambda cell: -surface[cell]):
        near = [((r - cell[0]) ** 2 + (c - cell[1]) ** 2, -surface[r, c], expected[r, c]) for r, c in assigned]
        expected[cell] = min(near)[2] if near and min(near)[0] < reach**2 else expected.max() + 1
        assigned.append(cell)
    labels, tops = grow_regions(surface, canopy, reach)
    assert np.array_equal(labels, expected)
    assert np.array_equal(labels[tuple(tops.T)], np.arange(expected.max() + 1))


def test_touching_trees_are_parted_and_a_speck_is_dropped():
    chm = crowns((15.25, 20.25, 5, 16), (23.25, 20.25, 4, 13), (45.25, 10.25, 3, 8))
    chm[5, 100:103] = 20
    trees = detect(Layers(GRID, {"chm": chm}), RegionGrowing())
    assert trees.x == pytest.approx([15.25, 23.25, 45.25], abs=0.5)
    assert trees.height == pytest.approx([16, 13, 8])
    assert trees.diameter == pytest.approx([10, 8, 6], rel=0.12)


@pytest.mark.parametrize("value", [0, np.nan])
def test_no_canopy_gives_no_trees(value):
    assert not len(detect(Layers(GRID, {"chm": np.full(GRID.shape, value, np.float32)}), RegionGrowing(min_height=0)))


def test_trees_do_not_depend_on_the_tile():
    grid, core = Grid.covering(Bounds(0, 0, 200, 200), 0.5), Bounds(70, 65, 120, 130)
    whole = Layers(grid, {"chm": np.random.default_rng(0).integers(0, 20, grid.shape).astype(np.float32)})
    found = [detect(layers, RegionGrowing()) for layers in (whole, whole.around(core, 48))]
    first, second = (trees[core.holds(trees.x, trees.y)] for trees in found)
    assert len(first) > 20
    assert np.array_equal(first.on_map.corners, second.on_map.corners)


def test_roads_keep_only_the_trees_near_them(demo_layers):
    import shapely

    from crownflow.layers.features import geometries

    roads = shapely.union_all(geometries(demo_layers.sources, "roads", demo_layers.grid.bounds, demo_layers.frame))
    everywhere, near = (detect(demo_layers, RegionGrowing(roads=on, line_distance=12)) for on in (False, True))
    assert shapely.distance(shapely.points(everywhere.x, everywhere.y), roads).max() > 15
    assert len(near) and shapely.distance(shapely.points(near.x, near.y), roads).max() <= 12


def test_roads_change_nothing_in_a_survey_without_any():
    assert len(detect(Layers(GRID, {"chm": crowns((15, 20, 5, 16))}), RegionGrowing(roads=True))) == 1
