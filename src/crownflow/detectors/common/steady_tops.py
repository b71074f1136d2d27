"""Treetops in LiDAR that stay when the cells fall differently, as they do in another CRS.

Whatever decides if a tree exists is judged on the envelope: the peak, its prominence and its crown's width.
"""

import numpy as np

from crownflow.detectors.common.canopy import CANOPY_EDGE
from crownflow.detectors.common.crowns import join_low_tops, local_maxima, smooth, top_heights, watershed
from crownflow.detectors.common.settings import Windows
from crownflow.layers.envelope import envelope
from crownflow.layers.store import Layers

# The domes close dips and swallow branches, so they leave only these shares of the work to three settings.
WINDOW_SHARE, PROMINENCE_SHARE, WIDTH_SHARE = 0.7, 0.7, 0.55
WIDENING = 0.83  # share of their reach by which the domes widen a crown


def _wide_enough(
    labels: np.ndarray, peaks: np.ndarray, tops: np.ndarray, pixel: float, settings: Windows, reach: float
) -> np.ndarray:
    height = peaks[tuple(tops.T)]
    in_crown = (labels >= 0) & (peaks >= settings.crown_floor * height[labels])
    width = 2 * pixel * np.sqrt(np.bincount(labels[in_crown], minlength=len(tops)) / np.pi) - WIDENING * reach
    branch = np.minimum(WIDTH_SHARE * settings.min_width * height, settings.widest_branch)
    return width >= np.maximum(branch, 2 * np.sqrt(settings.min_area / np.pi))


def _highest_neighbours(surface: np.ndarray, tops: np.ndarray) -> np.ndarray:
    steps = np.indices((3, 3)).reshape(2, -1).T - 1
    around = (tops[:, None] + steps).clip(0, np.array(surface.shape) - 1)
    best = surface[around[..., 0], around[..., 1]].argmax(axis=1)
    return np.unique(around[np.arange(len(tops)), best], axis=0)


def steady_tops(layers: Layers, surface: np.ndarray, settings: Windows, prominence: float, reach: float) -> np.ndarray:
    """(top, 2) cells: the peaks of the envelope whose domes reach so far, each moved to its peak on `surface`."""
    heights, pixel = envelope(layers, reach), layers.grid.pixel
    peaks, to_cells = smooth(heights, settings.smoothing, layers.grid), WINDOW_SHARE * 0.5 / pixel
    tops = local_maxima(peaks, heights > 0, settings.window * to_cells, settings.window_growth * to_cells)
    tops = tops[top_heights(layers["chm"], *tops.T) >= max(settings.min_height, CANOPY_EDGE)]
    if not len(tops):
        return tops
    labels = watershed(peaks, heights > 0, tops)
    if prominence:
        labels, tops = join_low_tops(labels, peaks, tops, PROMINENCE_SHARE * prominence)
    tops = _highest_neighbours(surface, tops[_wide_enough(labels, peaks, tops, pixel, settings, reach)])
    return tops[surface[tuple(tops.T)] > CANOPY_EDGE]
