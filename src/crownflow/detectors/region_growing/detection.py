"""The trees of a tile."""

import numpy as np
from scipy import ndimage

from crownflow.detectors.crowns import crowns_from_labels, smooth
from crownflow.detectors.region_growing import RegionGrowing
from crownflow.inventory.table import Trees
from crownflow.kernels import kernel
from crownflow.layers.store import Layers


def without_specks(mask: np.ndarray, min_cells: float) -> np.ndarray:
    patches, _ = ndimage.label(mask, np.ones((3, 3)))
    return mask & (np.bincount(patches.ravel()) >= min_cells)[patches]


def _steps_by_distance(reach: float) -> np.ndarray:
    """(step, 3) rows, columns and squared lengths, nearest first. Touching cells are always within reach."""
    side = max(int(reach), 1)
    rows, cols = np.mgrid[-side : side + 1, -side : side + 1].reshape(2, -1)
    steps = np.column_stack([rows, cols, rows**2 + cols**2])
    steps = steps[np.argsort(steps[:, 2], kind="stable")][1:]
    return steps[(steps[:, 2] < reach**2) | (steps[:, 2] <= 2)]


@kernel()
def _assign(surface: np.ndarray, descending: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = surface.shape
    labels = np.full(surface.shape, -1, np.int32)
    tops, count = np.empty(len(descending), np.int64), 0
    for cell in descending:
        row, col = divmod(cell, cols)
        label, nearest, highest = -1, np.inf, -np.inf
        for step in range(len(steps)):
            if steps[step, 2] > nearest:
                break
            r, c = row + steps[step, 0], col + steps[step, 1]
            if 0 <= r < rows and 0 <= c < cols and labels[r, c] >= 0 and surface[r, c] > highest:
                label, nearest, highest = labels[r, c], steps[step, 2], surface[r, c]
        if label < 0:
            label, tops[count] = count, cell
            count += 1
        labels[row, col] = label
    return labels, tops[:count]


def grow_regions(surface: np.ndarray, canopy: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Each canopy cell's tree (else -1), and the (tree, 2) first cells.

    From the top down, a cell joins the tree of the nearest cell less than `reach` cells away, or starts a new one.
    Of equally near cells the highest wins. Ties go by reading order, which is the same in every tile.
    """
    cells = np.flatnonzero(canopy)
    descending = cells[np.argsort(-surface.ravel()[cells], kind="stable")]
    labels, tops = _assign(surface, descending, _steps_by_distance(reach))
    return labels, np.column_stack(np.divmod(tops, surface.shape[1]))


def detect(layers: Layers, settings: RegionGrowing) -> Trees:
    chm, grid = layers["chm"], layers.grid
    canopy = (chm >= settings.min_height) & (chm > 0)
    if settings.roads:
        from crownflow.layers.roads import near_roads

        near = near_roads(layers, line_distance=settings.line_distance, polygon_distance=settings.polygon_distance)
        if near is not None:
            canopy &= near
    surface = smooth(np.where(canopy, chm, 0), settings.smoothing, grid)
    canopy = without_specks(canopy, settings.min_area / grid.pixel**2)
    labels, tops = grow_regions(surface, canopy, settings.adjacency / grid.pixel)
    trees = crowns_from_labels(labels, tops, chm, surface, grid, 0.0, np.full(len(tops), settings.max_radius))
    return trees[np.bincount(labels[labels >= 0], minlength=len(tops)) * grid.pixel**2 >= settings.min_area]
