"""Outlines of segments, checked by shapely and against the cells themselves."""

import numpy as np
import pytest
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from crownflow.geometry.grid import Grid
from crownflow.geometry.tracing import segment_outlines

GRID = Grid(1_000_003, -8_000_001, 160, 140, 0.4)


def crowns_of(labels, grid, x, y):
    return segment_outlines(labels, grid, x, y).moved(np.column_stack([x, y])).polygons()


def stand(seed, roughness=1.5):
    """Touching and lone crowns with wavy borders, and a cell inside each."""
    rng = np.random.default_rng(seed)
    cells = np.indices(GRID.shape).transpose(1, 2, 0)
    waves = ndimage.gaussian_filter(rng.normal(size=cells.shape), (2, 2, 0))
    distance, labels = KDTree(rng.uniform(0, GRID.shape, (90, 2))).query(cells + roughness * waves / waves.std())
    labels[distance > 10] = -1
    labels = np.unique(labels, return_inverse=True)[1].reshape(GRID.shape) - 1
    depths = (ndimage.distance_transform_edt(labels == tree) for tree in range(labels.max() + 1))
    return labels, *np.unravel_index([depth.argmax() for depth in depths], GRID.shape)


@pytest.mark.parametrize("seed", range(4))
def test_neighbours_share_borders_and_keep_their_cells_box_and_area(seed):
    labels, rows, cols = stand(seed)
    crowns = crowns_of(labels, GRID, *GRID.xy(rows, cols))
    assert shapely.is_valid(crowns).all() and shapely.is_ccw(shapely.get_exterior_ring(crowns)).all()
    areas = []
    for tree, crown in enumerate(crowns):
        pieces, _ = ndimage.label(labels == tree)
        x, y = GRID.xy(*np.nonzero(pieces == pieces[rows[tree], cols[tree]]))
        assert crown.bounds == pytest.approx((x.min() - 0.2, y.min() - 0.2, x.max() + 0.2, y.max() + 0.2), abs=0.051)
        areas.append(len(x) * 0.4**2)
    total = shapely.area(crowns).sum()
    assert total == pytest.approx(sum(areas), rel=0.02)
    assert total - shapely.union_all(crowns).area < 0.001 * total
    assert shapely.get_num_coordinates(crowns).mean() < 30


def test_a_slanted_border_is_one_straight_line_without_a_gap():
    rows, cols = np.indices(GRID.shape)
    west, east = crowns_of((2 * cols > rows + 100).astype(int), GRID, *GRID.xy(np.array([70, 70]), np.array([9, 150])))
    west, east = shapely.set_precision([west, east], 0.001)
    shared = shapely.line_merge(west & east)
    assert shared.geom_type == "LineString" and len(shared.coords) <= 4
    assert shared.length == pytest.approx(0.4 * np.hypot(140, 70), rel=0.01)  # the staircase is a third longer


@pytest.mark.parametrize("seed", range(30))
def test_any_labels_and_any_points_give_valid_polygons_around_the_points(seed):
    """Noise has holes, islands, necks and cells that touch at a corner. Points miss their segments, or share a cell."""
    rng = np.random.default_rng(seed)
    grid, count = Grid(-7, 5, 24, 20, 0.5), rng.integers(1, 12)
    labels = rng.integers(-1, count, grid.shape)
    labels[rng.random(grid.shape) < rng.uniform(0.3, 0.9)] = 0
    x, y = grid.xy(*(rng.uniform(-2, 25, (2, count)) * 2).round(seed % 2) / 2)
    before = labels.copy()
    crowns = crowns_of(labels, grid, x, y)
    assert shapely.is_valid(crowns).all() and shapely.contains_xy(crowns, x, y).all()
    assert np.array_equal(labels, before)


def test_a_hole_north_of_the_point_is_filled():
    labels = np.full(GRID.shape, -1)
    labels[10:30, 10:30] = 0
    labels[12:14, 15:25] = labels[16, 20] = -1
    (crown,) = crowns_of(labels, GRID, *GRID.xy(np.array([25]), np.array([20])))
    assert crown.area == pytest.approx(8 * 8, rel=0.05)


def test_another_window_and_order_give_the_same_corners():
    labels, rows, cols = stand(9)
    x, y = GRID.xy(rows + 0.13, cols - 0.21)
    window = Grid(GRID.col0 + 13, GRID.row0 + 7, 140, 130, GRID.pixel)
    held = np.flatnonzero(window.bounds.holds(x, y))[::-1]
    renumbered = np.full(len(x) + 1, -1)
    renumbered[held] = np.arange(len(held))
    part = segment_outlines(renumbered[labels[GRID.slices(window)]], window, x[held], y[held])
    core = window.bounds.buffer(-14).holds(x[held], y[held])
    assert core.sum() > 10
    assert np.array_equal(part[core].corners, segment_outlines(labels, GRID, x, y)[held[core]].corners)


def test_no_trees():
    assert len(segment_outlines(np.full(GRID.shape, -1), GRID, np.empty(0), np.empty(0)).polygons()) == 0
