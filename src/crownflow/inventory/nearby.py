"""The trees around a place, whichever batches hold them, and the canopy there."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import HALO
from crownflow.inventory.table import Trees
from crownflow.kernels import kernel
from crownflow.layers.store import UNKNOWN, Layers


class NearbyTrees:
    """Holds a few batches at a time. `extents` are the bounds of the batches in `files`."""

    def __init__(self, files: Sequence[PathLike], extents: Sequence[Sequence[float]]) -> None:
        self._files = [(str(file), Bounds(*extent)) for file, extent in zip(files, extents, strict=True)]
        self._load = lru_cache(maxsize=9)(Trees.load)

    def around(self, bounds: Bounds) -> Trees:
        """Those whose crowns may reach `bounds`."""
        reach = bounds.buffer(HALO)
        parts = (self._load(file) for file, extent in self._files if extent.overlaps(reach))
        return Trees.join([trees[reach.holds(trees.x, trees.y)] for trees in parts])


@kernel()
def holds(ring: np.ndarray, col: int, row: int) -> bool:
    inside = False
    for index in range(len(ring)):
        x0, y0, x1, y1 = ring[index - 1, 0], ring[index - 1, 1], ring[index, 0], ring[index, 1]
        if (y0 > row) != (y1 > row) and col < x0 + (row - y0) * (x1 - x0) / (y1 - y0):
            inside = not inside
    return inside


@kernel()
def _paint(
    corners: np.ndarray, starts: np.ndarray, tops: np.ndarray, areas: np.ndarray, height: int, width: int
) -> np.ndarray:
    owner = np.full((height, width), -1, np.int32)
    nearest = np.full((height, width), np.inf, np.float32)
    for tree in range(len(tops)):
        ring = corners[starts[tree] : starts[tree + 1]]
        left, right = max(0, int(ring[:, 0].min())), min(width, int(ring[:, 0].max()) + 1)
        for row in range(max(0, int(ring[:, 1].min())), min(height, int(ring[:, 1].max()) + 1)):
            for col in range(left, right):
                away = ((col - tops[tree, 0]) ** 2 + (row - tops[tree, 1]) ** 2) / areas[tree]
                if away < nearest[row, col] and holds(ring, col, row):
                    owner[row, col], nearest[row, col] = tree, away
    return owner


def _in_cells(xy: np.ndarray, grid: Grid) -> np.ndarray:
    return xy * np.array([1, -1]) / grid.pixel - np.array([grid.col0, grid.row0]) - 0.5


def outlines_in_cells(trees: Trees, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The corners of all crowns as fractional columns and rows, and where each crown's corners start."""
    return _in_cells(trees.on_map.corners, grid), trees.outline.starts


def crown_cells(trees: Trees, grid: Grid) -> np.ndarray:
    """(row, col) index of the crown over each cell's centre, or -1.

    Where crowns overlap, the top that is nearest in crown radii wins, so a small tree keeps its own top.
    """
    tops = _in_cells(np.column_stack([trees.x, trees.y]), grid)
    return _paint(*outlines_in_cells(trees, grid), tops, trees.area, grid.height, grid.width)


def canopy_of(layers: Layers, nearby: NearbyTrees) -> np.ndarray:
    """1, 0 or UNKNOWN: by height where there is any, and elsewhere by the detector's canopy mask and its crowns."""
    chm = layers["chm"]
    canopy = np.where(np.isnan(chm), np.uint8(UNKNOWN), chm > 0)
    if (image_only := np.isnan(chm) & (layers["vegetation"] < UNKNOWN)).any():
        seen = (crown_cells(nearby.around(layers.grid.bounds), layers.grid) >= 0) | (layers["canopy"] == 1)
        canopy[image_only] = seen[image_only]
    return canopy
