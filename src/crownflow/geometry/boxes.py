"""Overlaps among many boxes, given as (box, 4) low x, low y, high x, high y."""

import numpy as np
import shapely

CHUNK = 20_000  # boxes that are looked up at a time


def areas(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)


def centres(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, :2] + boxes[:, 2:]) / 2


def shared_areas(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Row by row, of boxes that touch."""
    return (np.minimum(first[:, 2:], second[:, 2:]) - np.maximum(first[:, :2], second[:, :2])).prod(axis=1)


def _diagonals(boxes: np.ndarray) -> np.ndarray:
    """An index looks only at bounds, and a line takes half the memory of a polygon."""
    return shapely.linestrings(boxes.reshape(-1, 2, 2)) if len(boxes) else np.empty(0, object)


def overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each pair that touches: both indices, the IoU, and the share of the smaller box that lies in the other."""
    index, pairs = shapely.STRtree(_diagonals(second)), [np.empty((2, 0), np.int64)]
    for start in range(0, len(first), CHUNK):
        pairs.append(index.query(_diagonals(first[start : start + CHUNK])) + np.array([[start], [0]]))
    del index
    i, j = np.hstack(pairs)
    shared = shared_areas(first[i], second[j])
    one, other = areas(first)[i].clip(1e-9), areas(second)[j].clip(1e-9)
    return i, j, shared / (one + other - shared), shared / np.minimum(one, other)


def best_partners(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each box of `first`, its highest IoU in `second`, and that box's index (0 where there is none)."""
    i, j, iou, _ = overlaps(first, second)
    order = np.argsort(iou, kind="stable")
    best, partner = np.zeros(len(first)), np.zeros(len(first), int)
    best[i[order]], partner[i[order]] = iou[order], j[order]
    return best, partner


def suppress(boxes: np.ndarray, scores: np.ndarray, max_iou: float, max_inside: float = 1.0) -> np.ndarray:
    """Greedy non-maximum suppression: True for the boxes that stay."""
    rank = np.argsort(np.argsort(-scores, kind="stable"))
    i, j, iou, inside = overlaps(boxes, boxes)
    clash = (rank[i] < rank[j]) & ((iou > max_iou) | (inside > max_inside + 1e-6))
    order = np.argsort(rank[i[clash]])
    kept = np.ones(len(boxes), bool)
    for winner, loser in zip(i[clash][order].tolist(), j[clash][order].tolist()):
        if kept[winner]:
            kept[loser] = False
    return kept
