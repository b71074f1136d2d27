"""The precision-recall curve and average precision, from the found trees' scores."""

import numpy as np

from crownflow.evaluation.matching import PlotMatch

CURVE_POINTS = 200


def ranked_scores(matches: list[PlotMatch], score: np.ndarray) -> tuple[float | None, dict[str, list[float]]]:
    """Average precision, or None without scores, and the curve from the highest score down."""
    references = sum(len(match.reference) for match in matches)
    if not references or (len(score) and np.isnan(score).all()):
        return None, {"precision": [], "recall": []}
    score = np.where(np.isnan(score), -np.inf, score)
    scores, hits = map(np.concatenate, zip(*(_claims(match, score) for match in matches)))
    if not len(scores):
        return 0.0, {"precision": [], "recall": []}
    order = np.argsort(-scores, kind="stable")
    scores, total = scores[order], np.cumsum(hits[order])
    cuts = np.flatnonzero(np.r_[scores[1:] != scores[:-1], True])  # no threshold parts equal scores
    precision, recall = total[cuts] / (cuts + 1), total[cuts] / references
    average = np.diff(recall, prepend=0) @ np.maximum.accumulate(precision[::-1])[::-1]
    shown = np.linspace(0, len(cuts) - 1, min(len(cuts), CURVE_POINTS)).round().astype(int)
    curve = {"precision": precision[shown].round(4).tolist(), "recall": recall[shown].round(4).tolist()}
    return round(float(average), 3), curve


def _claims(match: PlotMatch, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each found tree, from the highest score down, claims the best reference tree that is still free."""
    score = score[match.found]
    pairs = match.candidates[np.lexsort((match.candidates.misfit, -score[match.candidates.found]))]
    hit, taken = bytearray(len(match.found)), bytearray(len(match.reference))
    for ours, theirs in zip(pairs.found.data, pairs.reference.data):
        if not hit[ours] and not taken[theirs]:
            hit[ours] = taken[theirs] = 1
    hits = np.array(hit, bool)
    return score[hits | match.inside], hits[hits | match.inside]
