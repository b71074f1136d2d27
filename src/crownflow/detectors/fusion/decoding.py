"""From a network's planes to boxes."""

import numpy as np

from crownflow.detectors.fusion.network import HEAT, SIDES, STRIDE
from crownflow.geometry.boxes import areas, suppress

MIN_HEAT = 0.1
MAX_IOU, MAX_INSIDE = 0.35, 0.75
# A large crown's centre is less certain, which spreads its heat and lowers its peak. Its odds make up for that.
TYPICAL_SIDE, SIZE_POWER = 20, 0.9  # pixels


def _peaks(heat: np.ndarray) -> np.ndarray:
    """(peak, 2) the cells that no neighbour exceeds."""
    padded = np.pad(heat, 1)
    down = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    around = np.maximum(np.maximum(down[:, :-2], down[:, 2:]), down[:, 1:-1])
    return np.argwhere((heat == around) & (heat >= MIN_HEAT))


def _scores(heat: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    weighted = heat * (np.sqrt(areas(boxes)) / TYPICAL_SIDE).clip(0.3, 2.5) ** SIZE_POWER
    return weighted / (weighted + 1 - heat)


def find_boxes(planes: np.ndarray, min_score: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Boxes in input pixels at the peaks of the heat, and their scores."""
    heat = planes[HEAT]
    row, col = _peaks(heat).T
    down, across = np.mgrid[-1:2, -1:2].reshape(2, -1)
    rows, cols = (row[:, None] + down).clip(0, heat.shape[0] - 1), (col[:, None] + across).clip(0, heat.shape[1] - 1)
    # The cells around a peak vote on its box.
    votes = (np.stack([cols, rows] * 2) + 0.5) * STRIDE + planes[SIDES][:, rows, cols] * [[[-1]], [[-1]], [[1]], [[1]]]
    weights = heat[rows, cols] ** 2
    boxes = ((votes * weights).sum(axis=2) / weights.sum(axis=1)).T
    scores = _scores(heat[row, col].astype(np.float64), boxes)
    boxes, scores = boxes[scores >= min_score], scores[scores >= min_score]
    kept = suppress(boxes, scores, MAX_IOU, MAX_INSIDE)
    return boxes[kept], scores[kept]
