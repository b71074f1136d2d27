"""The precision-recall curve and average precision, from the found trees' scores."""

import numpy as np

from crownflow.evaluation.rules import PlotMatch
from crownflow.geometry.matching import claims_by_score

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
    """The scores of the found trees that count in a plot, and which of them are hits."""
    score = score[match.found]
    hits = claims_by_score(match.candidates, score)
    counted = hits | match.inside
    return score[counted], hits[counted]
