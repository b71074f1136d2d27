"""Treetops and crowns in a canopy height model."""

import numpy as np

from crownflow.detectors.base import Crowns, Windows
from crownflow.geometry.filters import blur
from crownflow.geometry.grid import Grid
from crownflow.geometry.outlines import Outlines
from crownflow.geometry.tracing import segment_outlines
from crownflow.inventory.table import DIRECTIONS, MIN_REACH, Trees
from crownflow.kernels import kernel
from crownflow.layers.store import Layers
from crownflow.layers.surface import envelope

DEVIATIONS = 1.95  # of a crown's cells from their centre, at most; a disc reaches 2
REGROWTH = 2  # cells by which a crown may grow into what its neighbours lost

LEVELS_PER_METRE, LEVELS = 128, 2**15
TYPICAL_AREA = 8.0  # m²; a crown of this size scores 0.5

CANOPY_EDGE = 0.2  # metres of the smoothed surface

# The domes close dips and swallow branches, so they leave only these shares of the work to three settings.
WINDOW_SHARE, PROMINENCE_SHARE, WIDTH_SHARE = 0.7, 0.7, 0.55
WIDENING = 0.83  # share of their reach by which the domes widen a crown


def trim(labels: np.ndarray, surface: np.ndarray, tops: np.ndarray, floor: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Cuts each crown in place at its `floor` in metres and its `reach` in cells, and returns how many cells that left.

    Then it loses its thin arms, which run along the dips between other crowns and would make its box far wider than
    people draw it. They are what lies outside a rounded box with the crown's centre and spread.
    """
    sums = _cut_and_measure(labels, surface, tops, floor, reach)
    cells = np.maximum(sums[:, :1], 1)
    centre = sums[:, 1:3] / cells
    half = DEVIATIONS * np.sqrt(sums[:, 3:] / cells - centre**2 + 1 / 12)
    _cut_arms(labels, surface, np.column_stack([tops, centre, 1 / half, floor]))
    return cells[:, 0]


@kernel()
def _cut_and_measure(
    labels: np.ndarray, surface: np.ndarray, tops: np.ndarray, floor: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """For each crown: its cells, and the sums and sums of squares of their rows and columns from the top."""
    sums = np.zeros((len(tops), 5))
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            label = labels[row, col]
            if label >= 0:
                down, across = row - tops[label, 0], col - tops[label, 1]
                if surface[row, col] < floor[label] or down**2 + across**2 > reach[label] ** 2:
                    labels[row, col] = -1
                else:
                    for index, value in enumerate((1, down, across, down**2, across**2)):
                        sums[label, index] += value
    return sums


@kernel()
def _cut_arms(labels: np.ndarray, surface: np.ndarray, crowns: np.ndarray) -> None:
    """A row of `crowns` has, for rows and columns, the top, the centre from it and 1 / half the box; then the floor."""

    def remoteness(label: int, row: int, col: int) -> float:
        """1 on the rounded box."""
        down = (row - crowns[label, 0] - crowns[label, 2]) * crowns[label, 4]
        across = (col - crowns[label, 1] - crowns[label, 3]) * crowns[label, 5]
        return down**4 + across**4

    cut = []
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            if labels[row, col] >= 0 and remoteness(labels[row, col], row, col) > 1:
                labels[row, col] = -1
                cut.append((row, col))
    heirs = np.full(len(cut), -1)
    for _ in range(REGROWTH):
        for index, (row, col) in enumerate(cut):
            nearest = 1.0
            for r, c in ((row - 1, col), (row, col - 1), (row, col + 1), (row + 1, col)):
                if labels[row, col] < 0 and 0 <= r < labels.shape[0] and 0 <= c < labels.shape[1]:
                    label = labels[r, c]
                    if label >= 0 and surface[row, col] >= crowns[label, 6] and remoteness(label, row, col) < nearest:
                        heirs[index], nearest = label, remoteness(label, row, col)
        for index, (row, col) in enumerate(cut):
            labels[row, col] = heirs[index]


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


def canopy_surface(layers: Layers, settings: Crowns) -> np.ndarray:
    return smooth(layers["chm"], max(settings.smoothing, layers.coarse_pixel), layers.grid)


def find_tops(layers: Layers, surface: np.ndarray, settings: Windows) -> np.ndarray:
    to_cells = 0.5 / layers.grid.pixel
    window = max(settings.window, 3 * layers.coarse_pixel)
    allowed = layers["chm"] >= max(settings.min_height, CANOPY_EDGE)
    return local_maxima(surface, allowed, window * to_cells, settings.window_growth * to_cells)


def plausible(trees: Trees, settings: Crowns) -> Trees:
    """Without specks, and without the single branches that stick out of a tall canopy."""
    narrowest = np.minimum(settings.min_width * trees.height, settings.widest_branch)
    return trees[(trees.area >= settings.min_area) & (trees.diameter >= narrowest)]


def grow_crowns(
    layers: Layers, surface: np.ndarray, tops: np.ndarray, settings: Crowns, prominence: float = 0
) -> Trees:
    labels = watershed(surface, surface > CANOPY_EDGE, tops)
    if prominence:
        labels, tops = join_low_tops(labels, surface, tops, prominence)
    reach = np.full(len(tops), settings.max_radius)
    trees = crowns_from_labels(labels, tops, layers["chm"], surface, layers.grid, settings.crown_floor, reach)
    return plausible(trees, settings)


# Treetops in LiDAR that stay when the cells fall differently, as they do in another CRS.
# Whatever decides if a tree exists is judged on the envelope: the peak, its prominence and its crown's width.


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
