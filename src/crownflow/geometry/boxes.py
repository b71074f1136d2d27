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


def touching_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, pair) indices, sorted. They are found strip by strip, as an index of a million boxes is large."""
    pairs = [np.empty((2, 0), np.int64)]
    from_the_west = np.argsort(first[:, 0], kind="stable") if len(first) > CHUNK else np.arange(len(first))
    for start in range(0, len(first), CHUNK):
        rows = from_the_west[start : start + CHUNK]
        near = np.flatnonzero((second[:, 2] >= np.nanmin(first[rows, 0])) & (second[:, 0] <= np.nanmax(first[rows, 2])))
        i, j = shapely.STRtree(_diagonals(second[near])).query(_diagonals(first[rows]))
        pairs.append(np.stack([rows[i], near[j]]))
    joined = np.hstack(pairs)
    return joined[:, np.lexsort(joined[::-1])]


def overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each pair that touches: both indices, the IoU, and the share of the smaller box that lies in the other."""
    i, j = touching_pairs(first, second)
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
