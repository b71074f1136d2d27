"""Where a tile has canopy, by the best evidence that each cell has."""

import numpy as np

from crownflow.inventory.nearby import NearbyTrees, crown_cells
from crownflow.layers.store import UNKNOWN, Layers


def canopy_of(layers: Layers, nearby: NearbyTrees) -> np.ndarray:
    """1, 0 or UNKNOWN: by height where there is any, and elsewhere by the detector's canopy mask and its crowns."""
    chm = layers["chm"]
    canopy = np.where(np.isnan(chm), np.uint8(UNKNOWN), chm > 0)
    if (image_only := np.isnan(chm) & (layers["vegetation"] < UNKNOWN)).any():
        seen = (crown_cells(nearby.around(layers.grid.bounds), layers.grid) >= 0) | (layers["canopy"] == 1)
        canopy[image_only] = seen[image_only]
    return canopy
