import numpy as np
import pytest
import shapely
from scipy import ndimage
from skimage.segmentation import watershed as reference_watershed

from crownflow.config.settings import Config
from crownflow.detectors import maxima
from crownflow.detectors.crowns import local_maxima, smooth, watershed
from crownflow.detectors.maxima import Maxima
from crownflow.detectors.registry import DETECTORS
from crownflow.detectors.tophat import disc_of
from crownflow.geometry.grid import Grid, regrid
from crownflow.layers.store import Layers

GRID = Grid(800_000, -10_000_000, 120, 100, 0.5)
NAMES = ["maxima", "tophat", "silva"]


def detect(name, chm, grid=GRID):
    return DETECTORS[name].detect(Layers(grid, {"chm": chm.astype(np.float32)}), getattr(Config(), name))


def rough_canopy(seed, shape=GRID.shape):
    return (
        (ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 3) * 70 + 9).clip(0).astype(np.float32)
    )


def test_smoothing_agrees_with_scipy():
    chm = rough_canopy(0)
    np.testing.assert_allclose(
        smooth(chm, 1.0, GRID), ndimage.gaussian_filter(chm, 2, truncate=3, mode="nearest"), atol=1e-4
    )


@pytest.mark.parametrize("seed", range(3))
def test_maxima_agree_with_brute_force(seed):
    surface = np.random.default_rng(seed).uniform(1, 20, (25, 30)).astype(np.float32)
    cells = np.indices(surface.shape).reshape(2, -1).T
    near = np.linalg.norm(cells[:, None] - cells, axis=2) <= 1.5 + 0.1 * surface.ravel()[:, None]
    expected = cells[(near * surface.ravel()).max(axis=1) == surface.ravel()]
    np.testing.assert_array_equal(local_maxima(surface, surface > 0, 1.5, 0.1), expected)


def test_watershed_agrees_with_scikit_image():
    surface = rough_canopy(1)
    tops = local_maxima(surface, surface > 3, 3.0, 0.0)
    markers = np.zeros(surface.shape, int)
    markers[tuple(tops.T)] = np.arange(len(tops)) + 1
    assert (
        watershed(surface, surface > 1, tops) + 1 == reference_watershed(-surface, markers, mask=surface > 1)
    ).mean() > 0.99


@pytest.mark.parametrize("name", NAMES)
def test_domes_are_found_at_their_places_and_sizes(name):
    rows, cols = np.indices(GRID.shape)
    truth = [(20, 20, 18, 4), (50, 80, 14, 3), (75, 30, 25, 5)]  # row, col, height, radius
    chm = np.max(
        [h * np.clip(1 - 0.4 * (np.hypot(rows - r, cols - c) / 2 / size) ** 2, 0, 1) for r, c, h, size in truth], axis=0
    )
    trees = detect(name, chm)
    wider = (0.7 / 0.4) ** 0.5 if name == "silva" else 1  # the domes have their radius at 60% of their height
    np.testing.assert_allclose(np.column_stack(GRID.row_col(trees.x, trees.y)), [t[:2] for t in truth], atol=1)
    np.testing.assert_allclose(trees.height, [t[2] for t in truth], atol=0.01)
    np.testing.assert_allclose(trees.diameter, [2 * t[3] * wider for t in truth], rtol=0.12)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("seed", range(3))
def test_every_crown_is_valid_holds_its_point_and_overlaps_no_other(name, seed):
    trees = detect(name, rough_canopy(seed).round(seed - 1))
    crowns = trees.polygons
    assert len(trees) > 10
    assert shapely.is_valid(crowns).all() and shapely.contains_xy(crowns, trees.x, trees.y).all()
    assert shapely.union_all(crowns).area > 0.995 * trees.area.sum()


@pytest.mark.parametrize("name", NAMES)
def test_no_canopy_gives_no_trees(name):
    assert len(detect(name, np.zeros(GRID.shape))) == len(detect(name, np.full(GRID.shape, np.nan))) == 0


@pytest.mark.parametrize("name", NAMES)
def test_a_tile_with_its_halo_gives_the_trees_of_the_whole(name):
    whole, core = Grid(0, 0, 400, 400, 0.5), Grid(131, 150, 120, 100, 0.5)
    chm = rough_canopy(4, whole.shape).round(1)
    first, second = (detect(name, regrid(chm, whole, grid), grid) for grid in (whole, core.pad(96)))
    first, second = (trees[core.bounds.holds(trees.x, trees.y)] for trees in (first, second))
    assert len(first) > 10
    np.testing.assert_allclose(first.on_map.corners, second.on_map.corners, atol=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_a_slender_giant_is_a_tree_and_a_high_branch_is_not(name):
    rows, cols = np.indices(GRID.shape)
    giant, branch = (np.hypot(rows - 50, cols - col) / 2 for col in (30, 80))
    chm = np.where(giant <= 3, 60 - 2 * giant, 0) + np.where(branch <= 1.3, 40 - 2 * branch, 0)
    assert detect(name, chm).height.tolist() == [60]


@pytest.mark.parametrize(("dip", "count"), [(0.1, 1), (0.5, 3)])
def test_bumps_on_one_crown_join_its_highest(dip, count):
    rows, cols = np.indices(GRID.shape)
    ridge = np.interp(cols, [20, 30, 36, 42, 48, 54, 64], [0, 20, 20 - dip, 20.5, 20.5 - dip, 21, 0])
    chm = ridge * np.clip(1 - ((rows - 50) / 12) ** 2, 0, 1)
    trees = maxima.detect(Layers(GRID, {"chm": chm.astype(np.float32)}), Maxima(smoothing=0, min_width=0))
    assert len(trees) == count
    if count == 1:
        assert trees.height[0] == 21 and shapely.contains_xy(trees.polygons[0], *GRID.xy(50, 30))


@pytest.mark.parametrize(("width", "pixel", "cells"), [(1.5, 0.3, 5), (1.5, 0.5, 3), (2.5, 0.5, 5), (1.5, 1, 3)])
def test_the_top_hats_disc_is_as_wide_as_its_setting(width, pixel, cells):
    assert disc_of(width, pixel).sum(axis=1).max() == cells
