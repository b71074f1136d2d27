"""Growing rows from tree to tree. Trees are a table of x, y and height."""

import math
from typing import NamedTuple

import numpy as np

from crownflow.geometry.settings import RowShape
from crownflow.kernels import kernel

CELL = 16.0  # metres
SEEDS = 5  # nearest neighbours towards which a tree tries a row
TRIAL = 10  # trees on each side of a seed that show how promising it is
MAX_MISSING = 2  # trees in one gap
MAX_SLIP = 0.35  # of the spacing, by which a tree may miss its place along the row
MIN_SPACING = 3.0  # metres; nearer tops are a hedge, or parts of one crown


@kernel(inline="always")
def bend(ax: float, ay: float, bx: float, by: float) -> float:
    """The angle between the lines from a tree to two others, as a share of a right angle."""
    return math.atan2(abs(ax * by - ay * bx), abs(ax * bx + ay * by)) / (math.pi / 2)


@kernel(inline="always")
def height_difference(own: float, first: float, second: float) -> float:
    """NaN if a height is unknown."""
    return (abs(own - first) + abs(own - second)) / (2 * max(own, first, second, 1e-6))


class Limits(NamedTuple):
    max_spacing: float
    max_offset: float
    max_energy: float
    max_gap: float
    min_trees: int


def _indexed(trees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order that no tiling changes, and the cells in it: an index that costs nothing for the land between plots."""
    x, y = trees[:, 0], trees[:, 1]
    keys = (np.floor(y / CELL).astype(np.int64) << 32) + np.floor(x / CELL).astype(np.int64)
    order = np.lexsort((x, y, keys))
    return order, keys[order]


@kernel()
def _span(keys: np.ndarray, row: int, left: float, right: float) -> tuple[int, int]:
    start = stop = int(np.searchsorted(keys, (row << 32) + math.floor(left / CELL)))
    last = (row << 32) + math.floor(right / CELL)
    while stop < len(keys) and keys[stop] <= last:
        stop += 1
    return start, stop


@kernel()
def _next(
    trees: np.ndarray, keys: np.ndarray, free: np.ndarray, tail: np.ndarray, spacing: float, limits: Limits
) -> int:
    """The nearest tree that continues a row whose last trees are `tail`, or -1."""
    x, y, height = trees[tail[-1], 0], trees[tail[-1], 1], trees[tail[-1], 2]
    east, north = x - trees[tail[0], 0], y - trees[tail[0], 1]
    length = math.hypot(east, north)
    east, north = east / length, north / length
    reach = (1 + MAX_SLIP) * spacing
    if len(tail) > 2:  # two trees alone are no row that could have a gap
        reach = max(reach, min((1 + MAX_MISSING + MAX_SLIP) * spacing, limits.max_gap))
    left, right = min(x, x + east * reach) - limits.max_offset, max(x, x + east * reach) + limits.max_offset
    bottom, top = min(y, y + north * reach) - limits.max_offset, max(y, y + north * reach) + limits.max_offset
    best = -1
    for row in range(math.floor(bottom / CELL), math.floor(top / CELL) + 1):
        start, stop = _span(keys, row, left, right)
        for other in range(start, stop):
            dx, dy = trees[other, 0] - x, trees[other, 1] - y
            along = dx * east + dy * north
            if not free[other] or not MIN_SPACING <= along <= reach or abs(dx * north - dy * east) > limits.max_offset:
                continue
            slip = abs(along / spacing - max(1, round(along / spacing)))
            difference = height_difference(height, trees[tail[-2], 2], trees[other, 2])
            angle = bend(east, north, dx, dy)
            if (
                slip <= MAX_SLIP
                and (angle if math.isnan(difference) else (angle + difference) / 2) <= limits.max_energy
            ):
                best, reach = other, along
    return best


@kernel()
def _grow(
    trees: np.ndarray, keys: np.ndarray, free: np.ndarray, out: np.ndarray, limits: Limits, most: int
) -> tuple[int, int]:
    """Extends the pair in out[:2] by up to `most` trees each way, and takes them. Returns the trees and the gaps."""
    spacing = math.hypot(trees[out[0], 0] - trees[out[1], 0], trees[out[0], 1] - trees[out[1], 1])
    free[out[0]] = free[out[1]] = False
    count, gaps = 2, 0
    for _side in range(2):
        for _ in range(most):
            other = _next(trees, keys, free, out[max(count - 4, 0) : count], spacing, limits)
            if other < 0:
                break
            step = math.hypot(trees[other, 0] - trees[out[count - 1], 0], trees[other, 1] - trees[out[count - 1], 1])
            places = max(1, round(step / spacing))
            if 3 * (gaps + places - 1) > count:  # a row that is mostly gaps is chance
                break
            spacing = min(spacing + (step / places - spacing) / min(count, 4), limits.max_spacing)
            out[count], free[other] = other, False
            count, gaps = count + 1, gaps + places - 1
        for index in range(count // 2):
            out[index], out[count - 1 - index] = out[count - 1 - index], out[index]
    return count, gaps


@kernel()
def _link(trees: np.ndarray, keys: np.ndarray, nearest: np.ndarray, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Each tree tries a row towards each of its `nearest`. The longest trials then grow first, so a block of several
    rows is read along its length.
    """
    free, out = np.ones(len(trees), np.bool_), np.empty(len(trees) + 2, np.int64)
    promise, partner = np.zeros(len(trees)), np.zeros(len(trees), np.int64)
    for tree in range(len(trees)):
        for other in nearest[tree]:
            if other < len(trees):
                step = math.hypot(trees[tree, 0] - trees[other, 0], trees[tree, 1] - trees[other, 1])
                if step >= MIN_SPACING:
                    out[0], out[1] = tree, other
                    count, gaps = _grow(trees, keys, free, out, limits, TRIAL)
                    for index in range(count):
                        free[out[index]] = True
                    # Dense rows go first: every second tree of a row is a row too.
                    value = (count - gaps) / math.sqrt(step)
                    if count >= min(limits.min_trees, TRIAL) and value > promise[tree]:
                        promise[tree], partner[tree] = value, other
    starts = [0]
    for tree in np.argsort(-promise, kind="mergesort"):
        if promise[tree] > 0 and free[tree] and free[partner[tree]]:
            row = out[starts[-1] :]
            row[0], row[1] = tree, partner[tree]
            count, _ = _grow(trees, keys, free, row, limits, len(trees))
            if count >= limits.min_trees:
                starts.append(starts[-1] + count)
            else:
                free[row[:count]] = True
    return out[: starts[-1]], np.array(starts)


@kernel()
def _energies(trees: np.ndarray, keys: np.ndarray, reach: float) -> np.ndarray:
    energies, near = np.ones(len(trees)), np.empty(len(trees), np.int64)
    for tree in range(len(trees)):
        x, y, count = trees[tree, 0], trees[tree, 1], 0
        for row in range(math.floor((y - reach) / CELL), math.floor((y + reach) / CELL) + 1):
            start, stop = _span(keys, row, x - reach, x + reach)
            for j in range(start, stop):
                if j != tree and math.hypot(trees[j, 0] - x, trees[j, 1] - y) <= reach:
                    for k in near[:count]:
                        difference = height_difference(trees[tree, 2], trees[j, 2], trees[k, 2])
                        if not difference / 2 >= energies[tree]:
                            angle = bend(trees[j, 0] - x, trees[j, 1] - y, trees[k, 0] - x, trees[k, 1] - y)
                            energy = angle if math.isnan(difference) else (angle + difference) / 2
                            energies[tree] = min(energies[tree], energy)
                    near[count] = j
                    count += 1
    return energies


def link_rows(trees: np.ndarray, settings: RowShape) -> tuple[np.ndarray, np.ndarray]:
    """The trees of all rows in their order along each, and where each row starts, with the end of the last."""
    from scipy.spatial import KDTree

    order, keys = _indexed(trees)
    trees = trees[order]
    _, nearest = KDTree(trees[:, :2]).query(trees[:, :2], SEEDS + 1, distance_upper_bound=settings.max_spacing)
    spacing, offset, gap = float(settings.max_spacing), float(settings.max_offset), float(settings.max_gap)
    members, starts = _link(
        trees, keys, nearest, Limits(spacing, offset, float(settings.max_energy), gap, settings.min_trees)
    )
    return order[members], starts


def alignment_energies(trees: np.ndarray, reach: float) -> np.ndarray:
    """The paper's energy of each tree: the lowest over all pairs within `reach`, and 1 without a pair."""
    order, keys = _indexed(trees)
    return _energies(trees[order], keys, reach)[np.argsort(order)]
