"""How much higher a top is in one survey than in the other, at equal density."""

import numpy as np

TOP_SHARE, TOP_RADII = 0.4, (1.5, 2.5)  # of the crown's radius, and its limits in metres
SIMILAR_DENSITY = 0.75  # from this ratio on, two surveys see tops alike
NEIGHBOUR = 1.0  # metres above a top; a higher cell of its own survey is another tree's
Both = tuple[np.ndarray, np.ndarray]


def expected_top(heights: np.ndarray, returns: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The highest of (tree, cell) heights, on average, had only the share `kept` of the returns been recorded.

    A denser survey comes nearer to each true top, which would pass for growth.
    """
    order = np.argsort(np.where(returns > 0, -heights, np.inf), axis=1)
    heights, returns = (np.take_along_axis(values, order, axis=1) for values in (heights, returns))
    stays = np.where(returns > 0, kept[:, None], 0)
    is_top = stays * np.cumprod(np.column_stack([np.ones(len(kept)), 1 - stays[:, :-1]]), axis=1)
    total = is_top.sum(axis=1)
    return np.divide((is_top * np.nan_to_num(heights)).sum(axis=1), total, np.full(len(kept), np.nan), where=total > 0)


def top_difference(
    heights: Both, returns: Both, distance: np.ndarray, top: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Own survey less the other. Arrays are (tree, cell), for cells at the ascending `distance` from each top."""
    totals = [np.count_nonzero(values, axis=1) + 1.0 for values in returns]
    cells = slice(np.count_nonzero(distance <= TOP_RADII[1]))
    # Stop short of a taller neighbour, whose flank would pass for the top.
    taller = np.where(heights[0][:, cells] > top + NEIGHBOUR, distance[cells], np.inf).min(axis=1)
    reach = np.minimum((TOP_SHARE * radius).clip(*TOP_RADII), taller - 0.75)
    tops = []
    for side in (0, 1):
        counted = returns[side][:, cells] * (distance[cells] <= reach[:, None])
        highest = np.fmax.reduce(np.where(counted > 0, heights[side][:, cells], np.nan), axis=1).astype(np.float64)
        ratio = totals[1 - side] / totals[side]
        rows = ratio < SIMILAR_DENSITY
        highest[rows] = expected_top(heights[side][rows, cells], counted[rows], ratio[rows])
        tops.append(highest)
    return tops[0] - tops[1]
