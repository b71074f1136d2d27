"""The table of hits, misses and false trees, from which the scores are counted."""

import numpy as np
import pandas as pd

from crownflow.evaluation.rules import PlotMatch
from crownflow.evaluation.tables import TreeMap


def outcome_table(found: TreeMap, reference: TreeMap, matches: list[PlotMatch]) -> pd.DataFrame:
    """One row an outcome. `found_row` and `reference_row` are -1 where there is no such tree; `plot` counts from 0.

    `x` and `y` are the found tree's, and for a miss the reference tree's.
    """
    plot, ours, theirs, iou, clipped = map(np.concatenate, zip(*map(_rows, range(len(matches)), matches)))
    here = _take(found.xy, ours)
    there = _take(reference.xy, theirs)
    x, y = np.where(ours[:, None] >= 0, here, there).T
    our_diameter, their_diameter = _diameters(found, reference)
    diameter = _take(our_diameter, ours)
    if _compares_boxes(reference):
        diameter = np.where(np.isnan(clipped), diameter, clipped)
    return pd.DataFrame(
        {
            "outcome": np.array(["hit", "miss", "false"], object)[(ours < 0) + 2 * (theirs < 0)],
            "plot": plot,
            "found_row": ours,
            "reference_row": theirs,
            "x": x,
            "y": y,
            "dx_m": (here - there)[:, 0],
            "dy_m": (here - there)[:, 1],
            "distance_m": np.hypot(*(here - there).T),
            "iou": iou,
            "score": _take(found.score, ours),
            "height_m": _take(found.height, ours),
            "reference_height_m": _take(reference.height, theirs),
            "diameter_m": diameter,
            "reference_diameter_m": _take(their_diameter, theirs),
        },
        copy=False,
    )


def _rows(plot: int, match: PlotMatch) -> tuple[np.ndarray, ...]:
    hits = match.hits
    false, missed = match.inside.copy(), np.ones(len(match.reference), bool)
    false[hits.found] = missed[hits.reference] = False
    counted = np.r_[hits.found, np.flatnonzero(false)]
    ours = np.r_[match.found[counted], np.full(missed.sum(), -1)]
    theirs = np.r_[match.reference[hits.reference], np.full(false.sum(), -1), match.reference[missed]]
    iou, clipped = np.full((2, len(ours)), np.nan)
    if match.boxes is not None:
        iou[: len(hits.found)] = 1 - hits.misfit
        clipped[: len(counted)] = _mean_side(match.boxes[counted])
    return np.full(len(ours), plot), ours, theirs, iou, clipped


def _compares_boxes(reference: TreeMap) -> bool:
    return reference.crowns is not None and bool(np.isnan(reference.diameter).all())


def _diameters(found: TreeMap, reference: TreeMap) -> tuple[np.ndarray, np.ndarray]:
    """Drawn crowns may be boxes, whose area overstates the crown's, so both sides are then measured by their boxes."""
    if reference.crowns is not None and _compares_boxes(reference):
        ours = found.diameter if found.crowns is None else _mean_side(found.crowns.boxes)
        return ours, _mean_side(reference.crowns.boxes)
    if found.crowns is not None and np.isnan(found.diameter).all():
        return 2 * np.sqrt(found.crowns.area / np.pi), reference.diameter
    return found.diameter, reference.diameter


def _mean_side(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:] - boxes[:, :2]).mean(axis=1)


def _take(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """NaN for row -1."""
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[rows]
