"""Local maxima in a window that grows with height, and crowns by watershed."""

import numpy as np

from crownflow.config.methods import Crowns, Maxima
from crownflow.inventory.table import Trees
from crownflow.layers.crowns import crowns_from_labels, local_maxima, smooth, watershed
from crownflow.layers.store import Layers


def find_tops(layers: Layers, surface: np.ndarray, settings: Maxima) -> np.ndarray:
    to_cells = 0.5 / layers.grid.pixel
    allowed = (surface >= settings.min_height) & (layers["chm"] > 0)
    return local_maxima(surface, allowed, settings.window * to_cells, settings.window_growth * to_cells)


def grow_crowns(layers: Layers, surface: np.ndarray, tops: np.ndarray, settings: Crowns) -> Trees:
    labels = watershed(surface, surface > settings.min_height * settings.crown_floor, tops)
    reach = np.full(len(tops), settings.max_radius)
    trees = crowns_from_labels(labels, tops, layers["chm"], surface, layers.grid, settings.crown_floor, reach)
    return trees[trees.area >= settings.min_area]


def detect(layers: Layers, settings: Maxima) -> Trees:
    surface = smooth(layers["chm"], settings.smoothing, layers.grid)
    return grow_crowns(layers, surface, find_tops(layers, surface, settings), settings)
