"""The best one-to-one choice among candidate pairs. Both functions return the indices of the chosen pairs."""

import numpy as np
from scipy.optimize import linear_sum_assignment

DENSE_CELLS = 4_000_000  # up to here one matrix is quicker than loading the compiled sparse solver


def most_pairs(row: np.ndarray, col: np.ndarray, cost: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """As many pairs as possible, and of those choices the cheapest. Costs are not negative."""
    if not len(row):
        return np.empty(0, np.int64)
    if shape[0] * shape[1] <= DENSE_CELLS:
        return _dense(row, col, cost, shape, absent=(cost.max() + 1) * min(shape))
    from crownflow.geometry.augmenting import match_rows

    chosen, crowded = match_rows(row, col, cost, shape)
    # Crowded rows outnumber the columns they can reach, so there the columns choose.
    contested = np.flatnonzero(crowded[row])
    from_columns, _ = match_rows(col[contested], row[contested], cost[contested], (shape[1], shape[0]))
    return np.concatenate([chosen[~crowded[row[chosen]]], contested[from_columns]])


def heaviest_pairs(row: np.ndarray, col: np.ndarray, weight: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The pairs with the largest total weight. Weights are positive."""
    if not len(row):
        return np.empty(0, np.int64)
    if shape[0] * shape[1] <= DENSE_CELLS:
        return _dense(row, col, -weight, shape, absent=0.0)
    from crownflow.geometry.augmenting import match_rows

    # Each row gets a column of its own with no weight, which stands for staying single.
    every = np.arange(shape[0])
    cost = weight.max() - np.r_[weight, np.zeros(shape[0])]
    chosen, _ = match_rows(np.r_[row, every], np.r_[col, shape[1] + every], cost, (shape[0], sum(shape)))
    return chosen[chosen < len(row)]


def _dense(row: np.ndarray, col: np.ndarray, cost: np.ndarray, shape: tuple[int, int], absent: float) -> np.ndarray:
    matrix, pair = np.full(shape, absent), np.full(shape, -1)
    matrix[row, col], pair[row, col] = cost, np.arange(len(row))
    chosen = pair[linear_sum_assignment(matrix)]
    return chosen[chosen >= 0]
