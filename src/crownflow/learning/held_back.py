"""Judging a network on labelled plots that it was not trained on: for stopping, calibration and the threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from crownflow.learning.boxes import areas, centres, overlaps
from crownflow.learning.samples import Sample

MIN_IOU = 0.4
MAX_HELD_PIXELS = 3_000_000
Finder = Callable[[Sample], tuple[np.ndarray, np.ndarray]]  # boxes in pixels, and their scores


def split_by_plot(samples: Sequence[Sample], share: float, seed: int) -> tuple[list[Sample], list[Sample]]:
    """Samples to train on, and samples held back. With fewer than three plots, windows count as plots."""
    groups = np.array([int(sample.group) for sample in samples])
    groups = groups if len(set(groups)) >= 3 else np.arange(len(samples))
    order = np.random.default_rng(seed).permutation(np.unique(groups))
    count = max(1, round(share * len(order))) if len(order) >= 3 and share > 0 else 0
    pixels = np.cumsum([sum(s.taught.size for s, g in zip(samples, groups) if g == group) for group in order[:count]])
    held = np.isin(groups, order[: min(count, 1 + int((pixels < MAX_HELD_PIXELS).sum()))])
    return [s for s, back in zip(samples, held) if not back], [s for s, back in zip(samples, held) if back]


@dataclass(frozen=True)
class Verdicts:
    """Detections from the highest score down, whether each hit a label, and how many labels there were."""

    scores: np.ndarray
    hits: np.ndarray
    labels: int

    @classmethod
    def join(cls, parts: Sequence["Verdicts"]) -> "Verdicts":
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


def judge(sample: Sample, boxes: np.ndarray, scores: np.ndarray, distance: float) -> Verdicts:
    """Drawn crowns are hit by overlap, and points within `distance` metres."""
    size = np.array(sample.taught.shape[::-1])
    cols, rows = centres(boxes).astype(int).clip(0, size - 1).T
    order = np.argsort(-scores, kind="stable")
    order = order[sample.taught[rows, cols][order]]
    boxes, scores, truth = boxes[order].clip(0, np.tile(size, 2)), scores[order], sample.boxes.clip(0, np.tile(size, 2))
    counted = areas(truth) > 0.25 * areas(sample.boxes)
    truth, trust = truth[counted], sample.trust[counted]
    if (trust[:, 1] < 0.5 * trust[:, 0]).any():
        reach = distance / sample.pixel
        i, j, _, _ = overlaps(np.tile(centres(boxes), 2), np.tile(centres(truth), 2) + np.array([-1, -1, 1, 1]) * reach)
        quality = reach - np.linalg.norm(centres(boxes)[i] - centres(truth)[j], axis=1)
    else:
        i, j, iou, _ = overlaps(boxes, truth)
        quality = iou - MIN_IOU
    hits, taken = np.zeros(len(boxes), bool), np.zeros(len(truth), bool)
    for pair in np.lexsort((-quality, i)):
        if quality[pair] > 0 and not hits[i[pair]] and not taken[j[pair]]:
            hits[i[pair]] = taken[j[pair]] = True
    return Verdicts(scores, hits, len(truth))


def verdicts(find: Finder, samples: Sequence[Sample], distance: float) -> Verdicts:
    return Verdicts.join([judge(sample, *find(sample), distance) for sample in samples])
