"""Shapes as a mask."""

import numpy as np
from rasterio.features import rasterize

from crownflow.geometry.grid import Grid


def burn(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    if not len(shapes):
        return np.zeros(grid.shape, bool)
    return rasterize(list(shapes), grid.shape, transform=grid.transform, dtype="uint8") > 0
