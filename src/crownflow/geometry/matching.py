"""Pairing found trees with reference trees, one to one. Scoring, training and comparisons all go through here.

First come the candidates, by overlap or by distance. Then `claims_by_score` chooses among them, or `assignment` does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from crownflow.geometry.boxes import overlaps

MIN_IOU = 0.4  # the benchmarks' limit, above which two boxes are the same tree

DENSE_CELLS = 4_000_000  # up to here one matrix is quicker than loading the compiled sparse solver


@dataclass(frozen=True)
class Pairs:
    """Candidates, as positions in the two lists of trees. `misfit` is 1 - IoU or the distance."""

    found: np.ndarray
    reference: np.ndarray
    misfit: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Pairs":
        return Pairs(self.found[rows], self.reference[rows], self.misfit[rows])


def pairs_by_overlap(found: np.ndarray, reference: np.ndarray) -> tuple[Pairs, np.ndarray]:
    """All pairs of (box, 4) boxes that touch, and the IoU of each."""
    i, j, iou, _ = overlaps(found, reference)
    return Pairs(i, j, 1 - iou), iou


def pairs_within(found: np.ndarray, reference: np.ndarray, limit: float) -> Pairs:
    """All pairs of (point, 2) positions that are at most `limit` apart."""
    near = KDTree(found).sparse_distance_matrix(KDTree(reference), limit, output_type="ndarray")
    return Pairs(near["i"], near["j"], near["v"])


def claims_by_score(candidates: Pairs, score: np.ndarray) -> np.ndarray:
    """Which found trees are hits. Each, from the highest score down, claims the best reference that is still free."""
    pairs = candidates[np.lexsort((candidates.misfit, -score[candidates.found]))]
    hit, taken = bytearray(len(score)), bytearray(int(pairs.reference.max(initial=0)) + 1)
    for ours, theirs in zip(pairs.found.data, pairs.reference.data):
        if not hit[ours] and not taken[theirs]:
            hit[ours] = taken[theirs] = 1
    return np.array(hit, bool)


def closest_first(candidates: Pairs) -> Pairs:
    """One to one: the closest pair, then the closest of those that are still free, and so on.

    Unlike an optimal assignment, it never moves a whole row of trees along to gain one more pair.
    """
    pairs = candidates[np.lexsort((candidates.reference, candidates.found, candidates.misfit))]
    chosen, ours_taken, theirs_taken = [], set(), set()
    for index, (ours, theirs) in enumerate(zip(pairs.found.tolist(), pairs.reference.tolist())):
        if ours not in ours_taken and theirs not in theirs_taken:
            chosen.append(index)
            ours_taken.add(ours)
            theirs_taken.add(theirs)
    return pairs[np.array(chosen, np.int64)]


def mutually_nearest(found: np.ndarray, reference: np.ndarray) -> Pairs:
    """The (point, 2) positions that are each other's nearest."""
    if not len(found) or not len(reference):
        return Pairs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    distance, theirs = KDTree(reference, balanced_tree=False).query(found)
    _, back = KDTree(found, balanced_tree=False).query(reference[theirs])
    ours = np.arange(len(found))
    return Pairs(ours, theirs, distance)[back == ours]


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
