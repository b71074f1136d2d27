"""A second look at images with a collar. The network takes ground that a collar cuts off for part of a crown."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.layers.store import Layers


def with_collars_filled(values: np.ndarray, layers: Layers, grid: Grid) -> np.ndarray | None:
    """(channel, row, col) values with the nearest pixel in each collar. None without one, or if heights can tell."""
    if "nhm" in layers:
        return None
    missing, in_file = np.isnan(values[0]), np.zeros(grid.shape, bool)
    for source in layers.images(grid.bounds):
        if shared := grid.overlap(Grid.covering(source.bounds, grid.pixel).pad(-1)):
            in_file[grid.slices(shared)] = True
    if not (collar := missing & in_file).any():
        return None
    from scipy.ndimage import distance_transform_edt

    rows, cols = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.where(collar, values[:, rows, cols], values)
