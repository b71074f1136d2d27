"""Pairing found trees with reference trees, one to one. Scoring, training and comparisons all go through here.

First come the candidates, by overlap or by distance. Then `claims_by_score` chooses among them, or `assignment` does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from crownflow.geometry.boxes import overlaps

MIN_IOU = 0.4  # the benchmarks' limit, above which two boxes are the same tree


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
