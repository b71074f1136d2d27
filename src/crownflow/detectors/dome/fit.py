"""The best dome near each top, over all centres and radii.

Tops are fitted LANES at a time. The last axis of every working array is the top, so each inner loop is one that the
compiler turns into vector instructions.
"""

from typing import NamedTuple

import numpy as np

from crownflow.detectors.dome.tables import Tables
from crownflow.kernels import kernel

LANES = 64
MIN_RELIEF = 1e-3  # metres; a dome whose heights deviate less is flat, whatever rounding says


class Rules(NamedTuple):
    by_interval: bool  # divide the mean squared error by the squared range of heights
    min_fill: float  # least mean height of a window, as a share of its greatest


class Domes(NamedTuple):
    """One row a top, in cells. The error is infinite where no dome is valid."""

    row: np.ndarray
    col: np.ndarray
    radius: np.ndarray
    error: np.ndarray


@kernel()
def _gather(surface: np.ndarray, tops: np.ndarray, reach: int, patches: np.ndarray) -> np.ndarray:
    """Fills (cell, top) with heights above the top, which keeps the sums small, and returns the tops' own."""
    side, levels = 2 * reach + 1, np.zeros(patches.shape[1])
    for lane, (row, col) in enumerate(tops):
        levels[lane] = surface[row, col]
        for r in range(side):
            for c in range(side):
                y, x = row + r - reach, col + c - reach
                inside = 0 <= y < surface.shape[0] and 0 <= x < surface.shape[1]
                patches[r * side + c, lane] = (surface[y, x] if inside else 0.0) - levels[lane]
    return levels


@kernel()
def _sum_rings(patches: np.ndarray, centre: int, rings: np.ndarray, sums: np.ndarray) -> None:
    """Fills (ring, 4, top) with the sum, the sum of squares, the lowest and the highest."""
    for ring in range(len(rings)):
        cell = rings[ring]
        i, j, k, m = centre + cell[0], centre + cell[1], centre + cell[2], centre + cell[3]
        n, o, p, q = centre + cell[4], centre + cell[5], centre + cell[6], centre + cell[7]
        for lane in range(patches.shape[1]):
            a, b, c, d = patches[i, lane], patches[j, lane], patches[k, lane], patches[m, lane]
            e, f, g, h = patches[n, lane], patches[o, lane], patches[p, lane], patches[q, lane]
            sums[ring, 0, lane] = a + b + c + d + e + f + g + h
            sums[ring, 1, lane] = a * a + b * b + c * c + d * d + e * e + f * f + g * g + h * h
            sums[ring, 2, lane] = min(a, b, c, d, e, f, g, h)
            sums[ring, 3, lane] = max(a, b, c, d, e, f, g, h)


@kernel(error_model="numpy")
def _try_radii(
    sums: np.ndarray, levels: np.ndarray, shared: Tables, rules: Rules, centre: int, best: np.ndarray
) -> None:
    """Updates (3, top): the least error, its centre and its radius."""
    lanes = sums.shape[2]
    total, squares, product, low, high = np.empty((5, lanes))
    for index, radius in enumerate(shared.radii):
        if not shared.continues[index]:
            for lane in range(lanes):
                total[lane], squares[lane], product[lane], low[lane], high[lane] = 0, 0, 0, np.inf, -np.inf
        for term in range(shared.starts[index], shared.starts[index + 1]):
            ring, times, shape = shared.term_rings[term], shared.term_weights[term, 0], shared.term_weights[term, 1]
            for lane in range(lanes):
                total[lane] += times * sums[ring, 0, lane]
                product[lane] += shape * sums[ring, 0, lane]
                squares[lane] += times * sums[ring, 1, lane]
            for lane in range(lanes):
                low[lane] = min(low[lane], sums[ring, 2, lane])
                high[lane] = max(high[lane], sums[ring, 3, lane])
        cells, shape_mean, shape_spread = shared.moments[index]
        fill = rules.min_fill if index else -1.0  # a sapling is narrower than any dome, and keeps the smallest
        least = MIN_RELIEF * np.sqrt(cells * shape_spread)
        for lane in range(lanes):
            covariance = product[lane] - shape_mean * total[lane]  # has the sign of the stretch
            error = (squares[lane] - total[lane] ** 2 / cells - covariance**2 / shape_spread) / cells
            if rules.by_interval:
                error /= (high[lane] - low[lane]) ** 2
            hollow = total[lane] / cells + levels[lane] < fill * (high[lane] + levels[lane])
            if covariance > least and not hollow and error < best[0, lane]:
                best[0, lane], best[1, lane], best[2, lane] = error, centre, radius


@kernel()
def _search(surface: np.ndarray, tops: np.ndarray, moves: np.ndarray, shared: Tables, rules: Rules) -> np.ndarray:
    reach = np.abs(moves).max() + np.abs(shared.rings).max()
    side = 2 * reach + 1
    rings = shared.rings[:, :, 0] * side + shared.rings[:, :, 1]
    patches, sums = np.zeros((side * side, LANES)), np.empty((len(rings), 4, LANES))
    found = np.empty((3, len(tops)))
    for first in range(0, len(tops), LANES):
        batch = tops[first : first + LANES]
        levels = _gather(surface, batch, reach, patches)
        best = np.zeros((3, LANES))
        best[0] = np.inf
        for index, (down, right) in enumerate(moves):
            _sum_rings(patches, (reach + down) * side + reach + right, rings, sums)
            _try_radii(sums, levels, shared, rules, index, best)
        for lane in range(len(batch)):
            found[0, first + lane], found[1, first + lane], found[2, first + lane] = best[:, lane]
    return found


def fit_domes(surface: np.ndarray, tops: np.ndarray, moves: np.ndarray, shared: Tables, rules: Rules) -> Domes:
    """Centres are `tops` + `moves`. Beyond the surface lies ground."""
    error, move, radius = _search(surface, np.ascontiguousarray(tops), moves, shared, rules)
    row, col = (tops + moves[move.astype(np.int64)]).T
    return Domes(row, col, radius, np.maximum(error, 0))
