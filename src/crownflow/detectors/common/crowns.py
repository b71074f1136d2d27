"""Treetops and crowns in a canopy height model."""

import numpy as np

from crownflow.detectors.common.trimming import trim
from crownflow.geometry.grid import Grid
from crownflow.geometry.outlines import Outlines
from crownflow.geometry.tracing import segment_outlines
from crownflow.inventory.table import DIRECTIONS, MIN_REACH, Trees
from crownflow.kernels import kernel
from crownflow.layers.blurring import blur

LEVELS_PER_METRE, LEVELS = 128, 2**15
TYPICAL_AREA = 8.0  # m²; a crown of this size scores 0.5


def smooth(chm: np.ndarray, sigma: float, grid: Grid) -> np.ndarray:
    """A Gaussian of `sigma` metres, with no data as 0."""
    filled = np.nan_to_num(chm).astype(np.float32)
    return blur(filled, sigma / grid.pixel) if sigma else filled


@kernel()
def _is_highest(surface: np.ndarray, row: int, col: int, radius: float) -> bool:
    """Of equal cells, the first in reading order wins."""
    reach, here = int(radius), surface[row, col]
    for r in range(max(row - reach, 0), min(row + reach + 1, surface.shape[0])):
        for c in range(max(col - reach, 0), min(col + reach + 1, surface.shape[1])):
            rival = surface[r, c] > here or (surface[r, c] == here and (r < row or (r == row and c < col)))
            if rival and (r - row) ** 2 + (c - col) ** 2 <= radius**2:
                return False
    return True


@kernel()
def local_maxima(surface: np.ndarray, allowed: np.ndarray, radius: float, growth: float) -> np.ndarray:
    """(top, 2) rows and columns of the allowed cells that are highest within radius + growth × height cells."""
    found = []
    for row in range(surface.shape[0]):
        for col in range(surface.shape[1]):
            reach = radius + growth * surface[row, col]
            if allowed[row, col] and _is_highest(surface, row, col, 1.5) and _is_highest(surface, row, col, reach):
                found.append(row * surface.shape[1] + col)
    cells = np.array(found, np.int64)
    return np.column_stack((cells // surface.shape[1], cells % surface.shape[1]))


def standing_apart(tops: np.ndarray, distance: float) -> np.ndarray:
    """Of tops that come highest first, the indices of those with no higher one within `distance` cells."""
    from scipy.spatial import KDTree

    return np.delete(np.arange(len(tops)), KDTree(tops).query_pairs(distance, output_type="ndarray")[:, 1])


@kernel()
def watershed(surface: np.ndarray, canopy: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Each canopy cell's top, by flooding downwards; -1 where none reaches. One queue a level beats a heap."""
    # scikit-image's takes five times as long, which slows a run of `maxima` by a third (benchmarks/libraries.py).
    rows, cols = surface.shape
    width, closed, free = cols + 2, -2, -1
    # One record a cell, with a closed border: its label, its level, and the cell after it in its queue.
    cells = np.full(((rows + 2) * width, 3), closed, np.int32)
    for row in range(rows):
        for col in range(cols):
            cell = (row + 1) * width + col + 1
            cells[cell, 0] = free if canopy[row, col] else closed
            cells[cell, 1] = min(max(int(surface[row, col] * LEVELS_PER_METRE), 0), LEVELS - 1)
    first, last = np.full(LEVELS, closed, np.int32), np.zeros(LEVELS, np.int32)

    def push(cell: int, label: int, level: int) -> None:
        cells[cell, 0] = label
        if first[level] < 0:
            first[level] = cell
        else:
            cells[last[level], 2] = cell
        last[level] = cell

    for label, (row, col) in enumerate(tops):
        cell = (row + 1) * width + col + 1
        push(cell, label, cells[cell, 1])
    for level in range(LEVELS - 1, -1, -1):
        cell = first[level]
        while cell >= 0:
            for neighbour in (cell - width, cell - 1, cell + 1, cell + width):
                if cells[neighbour, 0] == free:
                    push(neighbour, cells[cell, 0], min(cells[neighbour, 1], level))
            cell = cells[cell, 2]
    return np.maximum(cells.reshape(rows + 2, width, 3)[1:-1, 1:-1, 0], np.int32(free))


@kernel()
def _across_saddles(labels: np.ndarray, surface: np.ndarray, height: np.ndarray, least: np.ndarray) -> np.ndarray:
    """For each crown, the higher crown beyond its highest saddle above `least`; itself if there is none."""
    saddle, owner = least.copy(), np.arange(len(height))
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            for r, c in ((max(row - 1, 0), col), (row, max(col - 1, 0))):
                first, second = min(labels[row, col], labels[r, c]), max(labels[row, col], labels[r, c])
                if 0 <= first < second:
                    low = first if height[first] < height[second] else second
                    level = min(surface[row, col], surface[r, c])
                    if level > saddle[low]:
                        saddle[low], owner[low] = level, first + second - low
    return owner


def join_low_tops(
    labels: np.ndarray, surface: np.ndarray, tops: np.ndarray, prominence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Labels and tops, less each top that rises by under `prominence` of its height above a saddle to a higher one."""
    height = surface[tuple(tops.T)]
    owner = _across_saddles(labels, surface, height, height * np.float32(1 - prominence))
    stays = owner == np.arange(len(tops))
    while (owner != owner[owner]).any():
        owner = owner[owner]
    return np.append((np.cumsum(stays) - 1)[owner], -1).astype(labels.dtype)[labels], tops[stays]


def star_outlines(lengths: np.ndarray) -> Outlines:
    """Outlines from (tree, ray) metres, with the steps of the pixels evened out."""
    even = (2 * lengths + np.roll(lengths, 1, axis=1) + np.roll(lengths, -1, axis=1)) / 4
    return Outlines.from_rings((np.maximum(even, MIN_REACH)[..., None] * DIRECTIONS).astype(np.float32))


def top_heights(chm: np.ndarray, rows: np.ndarray, cols: np.ndarray, reach: int = 1) -> np.ndarray:
    """The highest unsmoothed cell around each place."""
    steps = np.arange(-reach, reach + 1)
    around = chm[
        (rows[:, None, None] + steps[:, None]).clip(0, chm.shape[0] - 1),
        (cols[:, None, None] + steps).clip(0, chm.shape[1] - 1),
    ]
    return np.fmax.reduce(around.reshape(len(rows), len(steps) ** 2), axis=1).astype(np.float64)


def crowns_from_labels(
    labels: np.ndarray,
    tops: np.ndarray,
    chm: np.ndarray,
    surface: np.ndarray,
    grid: Grid,
    floor: float,
    reach: np.ndarray,
) -> Trees:
    """One tree a top. Each crown is cut at `floor` of its top and `reach` metres, and loses its thin arms."""
    rows, cols = tops.T
    area = trim(labels, surface, tops, floor * surface[rows, cols], reach / grid.pixel) * grid.pixel**2
    x, y = grid.xy(rows, cols)
    return Trees(x, y, top_heights(chm, rows, cols), area / (area + TYPICAL_AREA), segment_outlines(labels, grid, x, y))
