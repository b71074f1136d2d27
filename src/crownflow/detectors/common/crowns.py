"""Treetops and crowns in a canopy height model."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.inventory.table import DIRECTIONS, MIN_REACH, Trees
from crownflow.kernels import kernel
from crownflow.layers.blurring import blur

DEVIATIONS = 1.9  # in a crown's radius: 2 for a disc, a little less for a ragged outline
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


@kernel()
def _measure(
    labels: np.ndarray, surface: np.ndarray, tops: np.ndarray, floor: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Cuts the crowns in place. For each: its cells, and their sums and sums of squares east and north of the top."""
    sums = np.zeros((len(tops), 5))
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            label = labels[row, col]
            if label >= 0:
                east, north = col - tops[label, 1], tops[label, 0] - row
                if surface[row, col] < floor[label] or east**2 + north**2 > reach[label] ** 2:
                    labels[row, col] = -1
                else:
                    for index, value in enumerate((1, east, north, east**2, north**2)):
                        sums[label, index] += value
    return sums


@kernel()
def ray_lengths(labels: np.ndarray, tops: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(top, ray) cells from each top to the edge of its crown, stepping over holes of one cell."""
    lengths = np.full((len(tops), len(directions)), 0.5)
    for label, (row, col) in enumerate(tops):
        for ray in range(len(directions)):
            distance = 0.5
            while distance < lengths[label, ray] + 1.5:
                r, c = row - round(distance * directions[ray, 1]), col + round(distance * directions[ray, 0])
                if 0 <= r < labels.shape[0] and 0 <= c < labels.shape[1] and labels[r, c] == label:
                    lengths[label, ray] = distance + 0.25
                distance += 0.5
    return lengths


def star_outlines(lengths: np.ndarray) -> np.ndarray:
    """Outlines from (tree, ray) metres, with the steps of the pixels evened out."""
    even = (2 * lengths + np.roll(lengths, 1, axis=1) + np.roll(lengths, -1, axis=1)) / 4
    return (np.maximum(even, MIN_REACH)[..., None] * DIRECTIONS).astype(np.float32)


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
    """One tree a top. Each crown is cut at `floor` of its top and `reach` metres, and sized by its second moments."""
    rows, cols = tops.T
    sums = _measure(labels, surface, tops, floor * surface[rows, cols], reach / grid.pixel)
    cells = np.maximum(sums[:, :1], 1)
    mean = sums[:, 1:3] / cells
    half = DEVIATIONS * np.sqrt(sums[:, 3:] / cells - mean**2 + 1 / 12) * grid.pixel
    x, y = grid.xy(rows, cols)
    centre = np.column_stack([x, y]) + mean * grid.pixel
    area = cells[:, 0] * grid.pixel**2
    outline = star_outlines(ray_lengths(labels, tops, DIRECTIONS) * grid.pixel)
    trees = Trees(x, y, top_heights(chm, rows, cols), area / (area + TYPICAL_AREA), outline)
    return trees.fitted_to(np.hstack([centre - half, centre + half]))
