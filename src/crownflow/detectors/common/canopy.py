"""From a tile's canopy height model to its tops and its crowns."""

import numpy as np

from crownflow.detectors.common.crowns import crowns_from_labels, join_low_tops, local_maxima, smooth, watershed
from crownflow.detectors.common.settings import Crowns, Windows
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers

CANOPY_EDGE = 0.2  # metres of the smoothed surface


def canopy_surface(layers: Layers, settings: Crowns) -> np.ndarray:
    return smooth(layers["chm"], max(settings.smoothing, layers.coarse_pixel), layers.grid)


def find_tops(layers: Layers, surface: np.ndarray, settings: Windows) -> np.ndarray:
    to_cells = 0.5 / layers.grid.pixel
    window = max(settings.window, 3 * layers.coarse_pixel)
    allowed = layers["chm"] >= max(settings.min_height, CANOPY_EDGE)
    return local_maxima(surface, allowed, window * to_cells, settings.window_growth * to_cells)


def plausible(trees: Trees, settings: Crowns) -> Trees:
    """Without specks, and without the single branches that stick out of a tall canopy."""
    narrowest = np.minimum(settings.min_width * trees.height, settings.widest_branch)
    return trees[(trees.area >= settings.min_area) & (trees.diameter >= narrowest)]


def grow_crowns(
    layers: Layers, surface: np.ndarray, tops: np.ndarray, settings: Crowns, prominence: float = 0
) -> Trees:
    labels = watershed(surface, surface > CANOPY_EDGE, tops)
    if prominence:
        labels, tops = join_low_tops(labels, surface, tops, prominence)
    reach = np.full(len(tops), settings.max_radius)
    trees = crowns_from_labels(labels, tops, layers["chm"], surface, layers.grid, settings.crown_floor, reach)
    return plausible(trees, settings)
