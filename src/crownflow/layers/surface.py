"""Cleaning a grid of highest points: spikes out, pits and gaps filled."""

import numpy as np

from crownflow.kernels import kernel

SPIKE_NEIGHBOURS = 3  # a true treetop has at least this many cells near its height
SPARSE = 8  # cells far below, for each one near its height, from which something may be noise
MOST_IN_A_FLOCK = 2  # of a bird's eight neighbouring cells, so many may hold other birds


@kernel()
def _near_and_below(top: np.ndarray, row: int, col: int, reach: int, rise: float) -> tuple[int, int]:
    """Counts the cells around one that are within `rise` of its height, and those that are lower still."""
    near, below = -1, 0
    for r in range(max(row - reach, 0), min(row + reach + 1, top.shape[0])):
        for c in range(max(col - reach, 0), min(col + reach + 1, top.shape[1])):
            near += top[r, c] > top[row, col] - rise
            below += top[r, c] <= top[row, col] - rise
        if reach > 1 and SPARSE * near > (2 * reach + 1) ** 2:
            break  # too many for noise, whatever the other rows hold
    return near, below


@kernel()
def find_spikes(top: np.ndarray, suspect: np.ndarray, reach: int, rise: float) -> np.ndarray:
    """Suspect cells that stand `rise` above nearly everything within `reach` cells, alone or in a loose flock."""
    spikes = np.zeros(top.shape, np.bool_)
    for row, col in zip(*np.nonzero(suspect)):
        near, below = _near_and_below(top, row, col, reach, rise)
        if below > SPARSE * near:
            touching, gaps = _near_and_below(top, row, col, 1, rise)
            spikes[row, col] = near < SPIKE_NEIGHBOURS or (touching <= MOST_IN_A_FLOCK and gaps > touching)
    return spikes


@kernel()
def empty_pits(height: np.ndarray, depth: float) -> np.ndarray:
    """NaN where a pulse slipped through the canopy: cells far below two thirds of their known neighbours."""
    rows, cols = height.shape
    out = height.copy()
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            higher, known = 0, -1
            for r in range(row - 1, row + 2):
                for c in range(col - 1, col + 2):
                    higher += height[r, c] > height[row, col] + depth
                    known += not np.isnan(height[r, c])
            if higher >= 3 and 3 * higher >= 2 * known:
                out[row, col] = np.nan
    return out


@kernel()
def fill_gaps(height: np.ndarray, rings: int) -> np.ndarray:
    """Empty cells take the mean of their known neighbours, `rings` cells deep."""
    (rows, cols), out = height.shape, height.copy()
    gaps = np.flatnonzero(np.isnan(height))
    for _ in range(rings):
        means = np.empty(len(gaps), height.dtype)
        for index, (row, col) in enumerate(zip(gaps // cols, gaps % cols)):
            total, count = 0.0, 0
            for r in range(max(row - 1, 0), min(row + 2, rows)):
                for c in range(max(col - 1, 0), min(col + 2, cols)):
                    known = not np.isnan(out[r, c])
                    total, count = total + (out[r, c] if known else 0), count + known
            means[index] = total / count if count else np.nan
        out.ravel()[gaps] = means
        gaps = gaps[np.isnan(means)]
    return out
