"""Scoring a model on labelled plots that it was not trained on: for stopping, calibration and the threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from crownflow.geometry.boxes import areas, centres
from crownflow.geometry.matching import MIN_IOU, claims_by_score, pairs_by_overlap, pairs_within
from crownflow.learning.samples import Sample

Finder = Callable[[Sample], tuple[np.ndarray, np.ndarray]]  # boxes in pixels, and their scores


@dataclass(frozen=True)
class Predictions:
    """Detections from the highest score down, whether each hit a label, and how many labels there were."""

    scores: np.ndarray
    hits: np.ndarray
    labels: int

    @classmethod
    def join(cls, parts: Sequence["Predictions"]) -> "Predictions":
        scores, hits = np.concatenate([p.scores for p in parts]), np.concatenate([p.hits for p in parts])
        order = np.argsort(-scores, kind="stable")
        return cls(scores[order], hits[order], sum(part.labels for part in parts))

    @property
    def average_precision(self) -> float:
        precision = np.cumsum(self.hits) / np.arange(1, len(self.hits) + 1)
        return float(precision[self.hits].sum() / max(self.labels, 1))

    def f1(self, threshold: float) -> float:
        kept = self.scores >= threshold
        return float(2 * self.hits[kept].sum() / max(kept.sum() + self.labels, 1))

    def calibration(self, prior: Sequence[float]) -> tuple[float, float]:
        """Slope and offset from the logit of a score to that of a hit. Few plots stay close to the prior."""
        odds = logit(self.scores.clip(1e-4, 1 - 1e-4))

        def cost(line: np.ndarray) -> float:
            margin = (line[0] * odds + line[1]) * np.where(self.hits, 1, -1)
            return float(np.logaddexp(0, -margin).sum() + 4 * ((line - prior) ** 2).sum())

        slope, offset = minimize(cost, np.array(prior), bounds=[(0.3, None), (None, None)]).x
        return round(float(slope), 3), round(float(offset), 3)

    def threshold(self) -> float:
        """For calibrated scores, F1 is highest at half its own value. That is steadier than a search."""
        best = max((self.f1(level) for level in np.arange(0.1, 0.9, 0.02)), default=0)
        return round(float(np.clip(best / 2, 0.2, 0.5)), 3)


def calibrated(scores: np.ndarray, calibration: Sequence[float]) -> np.ndarray:
    return expit(calibration[0] * logit(scores.clip(1e-4, 1 - 1e-4)) + calibration[1])


def uncalibrated(score: float, calibration: Sequence[float]) -> float:
    """The reverse of `calibrated`."""
    return float(expit((logit(score) - calibration[1]) / calibration[0]))


def match_sample(sample: Sample, boxes: np.ndarray, scores: np.ndarray, distance: float) -> Predictions:
    """Drawn crowns are hit by overlap, and points within `distance` metres."""
    size = np.array(sample.supervised.shape[::-1])
    cols, rows = centres(boxes).astype(int).clip(0, size - 1).T
    order = np.argsort(-scores, kind="stable")
    order = order[sample.supervised[rows, cols][order]]
    boxes, scores = boxes[order].clip(0, np.tile(size, 2)), scores[order]

    truth = sample.boxes.clip(0, np.tile(size, 2))
    counted = areas(truth) > 0.25 * areas(sample.boxes)
    truth, trust = truth[counted], sample.trust[counted]
    has_points = (trust[:, 1] < 0.5 * trust[:, 0]).any()  # their boxes are guesses
    if has_points:
        candidates = pairs_within(centres(boxes), centres(truth), distance / sample.pixel)
    else:
        pairs, iou = pairs_by_overlap(boxes, truth)
        candidates = pairs[iou > MIN_IOU]
    by_rank = -np.arange(len(boxes))  # of equal scores, the first claims first
    return Predictions(scores, claims_by_score(candidates, by_rank), len(truth))


def match_predictions(find: Finder, samples: Sequence[Sample], distance: float) -> Predictions:
    return Predictions.join([match_sample(sample, *find(sample), distance) for sample in samples])
