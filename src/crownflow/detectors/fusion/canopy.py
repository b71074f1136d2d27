"""A tile's map of the canopy: from the heights where it has them, and elsewhere from what the network saw."""

import numpy as np

from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import UNKNOWN, Layers

MIN_CHANCE = 0.5


class CanopyMap:
    def __init__(self, layers: Layers) -> None:
        chm = layers["chm"]
        self.grid, self.mask = layers.grid, np.where(np.isnan(chm), UNKNOWN, chm > 0).astype(np.uint8)

    def add(self, chance: np.ndarray, has_image: np.ndarray, grid: Grid, within: Bounds) -> None:
        """`has_image` lies on `grid`. `chance` covers the same ground, in cells of any size."""
        part = self.grid.overlap(Grid.covering(within, self.grid.pixel))
        if not part or not has_image.any():
            return
        x, y = part.xy(np.arange(part.height)[:, None], np.arange(part.width)[None])
        rows, cols = grid.row_col(x, y)
        step = grid.height // len(chance)
        mask = self.mask[self.grid.slices(part)]
        is_new = (mask == UNKNOWN) & has_image[rows, cols] & within.holds(x, y)
        mask[is_new] = (chance[rows // step, cols // step] > MIN_CHANCE)[is_new]
