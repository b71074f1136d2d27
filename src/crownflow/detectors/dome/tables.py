"""What the fits of all domes share: TIMBER's core objects.

A dome is round, so the eight mirror images of a cell about its centre always have the same weight. They form a ring,
and every sum of the least-squares solution is a weighted sum over rings.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

MIRRORS = 8  # a ring on an axis or a diagonal lists its cells more than once


class Tables(NamedTuple):
    """A dome is `stretch` × its shape + a level. Each radius has a run of terms, and each term weighs one ring."""

    rings: np.ndarray  # (ring, MIRRORS, 2) rows and columns from the centre
    radii: np.ndarray  # cells
    continues: np.ndarray  # whether a radius adds to the sums of the one before
    starts: np.ndarray  # of each radius's terms, and their end
    term_rings: np.ndarray
    term_weights: np.ndarray  # (term, 2): times that each listed cell counts, and the sum of the shape over those
    moments: np.ndarray  # (radius, 3): the window's cells, and the mean and the sum of squares about it of the shape


def disc(radius: float) -> np.ndarray:
    """(cell, 2) rows and columns within `radius`, nearest first."""
    side = int(radius)
    cells = np.mgrid[-side : side + 1, -side : side + 1].reshape(2, -1).T
    squares = (cells**2).sum(axis=1)
    return cells[np.argsort(squares, kind="stable")][: np.count_nonzero(squares <= radius**2)]


@cache
def tables(smallest: int, largest: int, window: int, gaussian: bool) -> Tables:
    """For all whole radii from `smallest` to `largest` cells. Those below `window` are resampled to it."""
    # A resampled window can take cells from just outside its circle.
    eighth = np.array([cell for cell in disc(largest + 1) if 0 <= cell[0] <= cell[1]])
    ring_of = np.zeros((largest + 2, largest + 2), np.int64)
    ring_of[tuple(eighth.T)] = ring_of[tuple(eighth.T[::-1])] = np.arange(len(eighth))
    radii = np.arange(smallest, largest + 1)
    # The quadratic's shape does not depend on the radius, so a wider disc only adds rings.
    continues = (radii > max(smallest, window)) & (not gaussian)
    term_rings, term_weights, moments = [], [], []
    for radius, adds in zip(radii.tolist(), continues):
        side = max(radius, window)
        cells = disc(side)
        squares = (cells**2).sum(axis=1)
        shape = np.exp(-squares / (2 * side**2)) if gaussian else -squares * (radius / side) ** 2
        moments.append((len(cells), shape.mean(), shape.var() * len(cells)))
        new = squares > (radius - 1) ** 2 if adds else squares >= 0
        nearest = np.rint(np.abs(cells[new]) * (2 * radius + 1) / (2 * side + 1)).astype(np.int64)
        used, term = np.unique(ring_of[tuple(nearest.T)], return_inverse=True)
        term_rings.append(used)
        term_weights.append(np.column_stack([np.bincount(term), np.bincount(term, shape[new])]) / MIRRORS)
    starts = np.cumsum([0, *map(len, term_rings)])
    terms = np.concatenate(term_rings)
    signs = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    rings = np.hstack([eighth[:, None] * signs, eighth[:, None, ::-1] * signs])[: terms.max() + 1]
    return Tables(rings, radii, continues, starts, terms, np.vstack(term_weights), np.array(moments))
