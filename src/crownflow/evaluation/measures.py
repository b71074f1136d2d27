"""Counts, errors and intervals from the table of outcomes."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

RATES = ("precision", "recall", "f1")
SIZE_CLASSES = {"diameter_m": (0, 2, 4, 6, 10, np.inf), "height_m": (0, 5, 10, 15, 20, 30, np.inf)}
MIN_UNITS = 5  # fewer plots or blocks say too little about the spread
BLOCK = 30.0  # metres; a few crowns wide, so that neighbours' errors stay together
MAX_BLOCKS = 2000


def tally(outcomes: pd.DataFrame, group: np.ndarray, groups: int) -> np.ndarray:
    """(group, 3): hits, found trees and reference trees."""
    ours, theirs = (outcomes[name].to_numpy() >= 0 for name in ("found_row", "reference_row"))
    return np.column_stack([np.bincount(group[rows], minlength=groups) for rows in (ours & theirs, ours, theirs)])


def rates(counts: np.ndarray) -> np.ndarray:
    """Precision, recall and F1 along the last axis; 0 where there is nothing to divide by."""
    hits, found, reference = counts.T
    return (np.array([hits, hits, 2 * hits]) / np.maximum([found, reference, found + reference], 1)).T


def summary(counts: np.ndarray) -> dict[str, Any]:
    hits, found, reference = counts.tolist()
    scores = {name: round(value, 3) for name, value in zip(RATES, rates(counts).tolist())}
    return {"reference": reference, "found": found, **scores, "hits": hits}


def share(part: int, whole: int) -> float | None:
    return round(part / whole, 3) if whole else None


def errors(outcomes: pd.DataFrame) -> dict[str, Any]:
    """Found minus reference, over the hits that have both values."""
    position = _spread(outcomes["distance_m"])
    if position:
        del position["bias"]
        position |= {f"bias_{axis}": round(float(outcomes[f"d{axis}_m"].mean()), 3) for axis in "xy"}
    sizes = {size: _spread(outcomes[size] - outcomes[f"reference_{size}"]) for size in ("height_m", "diameter_m")}
    return {"position_m": position, **sizes}


def _spread(differences: pd.Series) -> dict[str, float] | None:
    values = differences.dropna().to_numpy()
    if not len(values):
        return None
    measures = {"bias": values.mean(), "mae": np.abs(values).mean(), "rmse": np.sqrt(np.square(values).mean())}
    return {"count": len(values)} | {name: round(float(value), 3) for name, value in measures.items()}


def by_size(outcomes: pd.DataFrame) -> list[dict[str, Any]]:
    """Recall by the reference tree's size, and precision by the found tree's."""
    hit = (outcomes["outcome"] == "hit").to_numpy()
    rows = []
    for measure, edges in SIZE_CLASSES.items():
        for low, high in pairwise(edges):
            ours, theirs = (
                outcomes[name].between(low, high, inclusive="left").to_numpy()
                for name in (measure, f"reference_{measure}")
            )
            found, reference = int(ours.sum()), int(theirs.sum())
            if found or reference:
                rows.append(
                    {
                        "measure": measure,
                        "from": low,
                        "to": high if np.isfinite(high) else None,
                        "reference": reference,
                        "found": found,
                        "precision": share(int(hit[ours].sum()), found),
                        "recall": share(int(hit[theirs].sum()), reference),
                    }
                )
    return rows


def intervals(
    outcomes: pd.DataFrame, by_plot: np.ndarray, resamples: int, seed: int
) -> tuple[dict[str, list[float]], str | None]:
    """95% percentile intervals and the unit that was resampled: plots, or square blocks where plots are few."""
    if not resamples:
        return {}, None
    units, name = (by_plot, "plot") if len(by_plot) >= MIN_UNITS else _blocks(outcomes)
    if len(units) < MIN_UNITS:
        return {}, None
    random = np.random.default_rng(seed)
    totals = np.array([units[random.integers(len(units), size=len(units))].sum(axis=0) for _ in range(resamples)])
    return dict(zip(RATES, np.percentile(rates(totals), [2.5, 97.5], axis=0).T.round(3).tolist())), name


def _blocks(outcomes: pd.DataFrame) -> tuple[np.ndarray, str]:
    side = BLOCK
    while True:
        col, row = (np.floor(outcomes[axis].to_numpy() / side).astype(np.int64) for axis in "xy")
        blocks, block = np.unique(col * 2**32 + row, return_inverse=True)
        if len(blocks) <= MAX_BLOCKS:
            return tally(outcomes, block, len(blocks)), f"{side:g} m block"
        side *= 2
