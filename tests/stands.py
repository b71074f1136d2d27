"""Canopy models of cones with known trees, as the layers of one tile."""

import numpy as np

from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers


def trees_at(xy, radius, height):
    x, y = np.array(xy, float).T
    radius, height = (np.broadcast_to(values, x.shape).astype(float) for values in (radius, height))
    return Trees.discs(x, y, radius, height, np.ones(len(x)))


def cone_heights(trees, x, y):
    """Each crown is the upper half of its tree."""
    heights = np.zeros(np.shape(x), np.float32)
    for east, north, radius, top in zip(trees.x, trees.y, trees.diameter / 2, trees.height):
        away = np.hypot(x - east, y - north) / radius
        heights = np.maximum(heights, np.where(away < 1, top * (1 - away / 2), 0).astype(np.float32))
    return heights


def layers_of(trees, bounds=(0, 0, 100, 100)):
    grid = Grid.covering(Bounds(*bounds), 0.5)
    chm = cone_heights(trees, *grid.xy(*np.indices(grid.shape)))
    return Layers(grid, {"chm": chm, "nhm": chm.copy(), "vegetation": (chm > 0).astype(np.uint8)})
