"""What the network sees around a detection."""

import numpy as np

from crownflow.layers.roofs import box_sum
from crownflow.layers.store import Layers

METHOD = "filter"
PIXEL = 0.5  # metres, whatever the rasters' own
REACH = 16  # cells; one row and column more than the network reads, so that a turned patch keeps its centre
SIDE = 2 * REACH + 1
MIN_HEIGHT = 2.0  # metres; the height model says nothing of what is lower


def cut_patches(layers: Layers, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(point, 2, SIDE, SIDE): the height, and the share of split returns. NaN where unknown."""
    grid, offsets = layers.grid, np.arange(-REACH, REACH + 1) * PIXEL
    east, north = x[:, None] + offsets, y[:, None] - offsets
    row, col = grid.row_col(east, north)
    left, bottom, right, top = grid.bounds
    outside = ((north <= bottom) | (north > top))[:, :, None] | ((east < left) | (east >= right))[:, None, :]
    cells = row[:, :, None], col[:, None, :]
    patches = np.full((len(x), 2, SIDE, SIDE), np.nan, np.float16)
    patches[:, 0] = np.where(outside, np.nan, layers["nhm"][cells])
    if "count" in layers:
        # Over neighbouring cells, so that a sparse survey looks like a dense one.
        count, split = (box_sum(layers[name], grid.pixels(PIXEL))[cells] for name in ("count", "split"))
        patches[:, 1] = np.where(outside | (count == 0), np.nan, split / np.maximum(count, 1).astype(np.float32))
    return patches
