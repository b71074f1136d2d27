"""From the verdicts on two surveys' trees to the rows of change.gpkg."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crownflow.errors import warn
from crownflow.geometry.alignment import Shift
from crownflow.geometry.matching import mutually_nearest
from crownflow.inventory.table import Trees
from crownflow.postprocess.change.judging import REASONS, Verdict

STATUSES = ("kept", "lost", "new", "unsure")
PAIR_LIMITS = (2.0, 6.0)  # metres; between them, two tops are one tree's within the larger crown's radius
SUSPECT_SHARE, MANY_TREES = 0.3, 30


@dataclass(frozen=True)
class Side:
    """The trees of one survey, placed on the later one."""

    tree_id: np.ndarray
    xy: np.ndarray
    radius: np.ndarray
    height: np.ndarray
    verdict: np.ndarray
    growth: np.ndarray


def side_of(
    batches: Iterable[Trees], judged: Sequence[Mapping[str, np.ndarray]], shift: Shift, *, is_later: bool
) -> Side:
    """A tree that no tile of the later survey holds has no verdict, and so was seen by one survey only."""
    parts = [(t.tree_id, np.column_stack([t.x, t.y]) + shift, t.diameter / 2, t.height) for t in batches]
    tree_id, xy, radius, height = map(np.concatenate, zip(*parts))
    verdict, growth, index = np.full(len(xy), Verdict.UNSEEN, np.int8), np.full(len(xy), np.nan), pd.Index(tree_id)
    for part in judged:
        ours = part["is_later"] == is_later
        rows = index.get_indexer_for(part["tree_id"][ours])
        verdict[rows], growth[rows] = part["verdict"][ours], part["growth"][ours]
    return Side(tree_id, xy, radius, height, verdict, growth)


def _pairs(later: Side, earlier: Side) -> tuple[np.ndarray, np.ndarray]:
    """Rows that are one tree. Pairing only names a tree in both inventories: it never makes one lost or new."""
    open_to = [Verdict.STANDING, Verdict.TOO_FEW_RETURNS, Verdict.UNCLEAR_IMAGE]
    now, then = (np.flatnonzero(np.isin(side.verdict, open_to)) for side in (later, earlier))
    pairs = mutually_nearest(later.xy[now], earlier.xy[then])
    now, then = now[pairs.found], then[pairs.reference]
    near = pairs.misfit <= np.maximum(later.radius[now], earlier.radius[then]).clip(*PAIR_LIMITS)
    return now[near], then[near]


def change_table(later: Side, earlier: Side) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows and their (row, 2) positions: the later survey's trees, and then the earlier one's without a partner."""
    now, then = _pairs(later, earlier)
    alone = np.setdiff1d(np.arange(len(earlier.xy)), then, assume_unique=True)
    partner, verdict, growth = np.full(len(later.xy), -1), later.verdict.copy(), later.growth.copy()
    partner[now] = earlier.tree_id[then]
    settled = earlier.verdict[then] == Verdict.STANDING
    verdict[now[settled]] = Verdict.STANDING
    # Each survey's top is where that survey happened to be high, so the mean of both views has no bias.
    views = np.stack([later.growth[now], earlier.growth[then]])
    growth[now] = np.where(np.isnan(views).any(axis=0), np.fmax(*views), views.mean(axis=0))

    verdict = np.concatenate([verdict, earlier.verdict[alone]])
    tree_id = np.concatenate([later.tree_id, np.full(len(alone), -1)])
    partner = np.concatenate([partner, earlier.tree_id[alone]])
    absent = verdict == Verdict.ABSENT
    status = np.select([verdict == Verdict.STANDING, absent & (tree_id < 0), absent], [0, 1, 2], 3)
    columns = {
        "tree_id": pd.arrays.IntegerArray(tree_id, tree_id < 0),
        "earlier_tree_id": pd.arrays.IntegerArray(partner, partner < 0),
        "status": np.array(STATUSES, object)[status],
        "height_change_m": np.concatenate([growth, earlier.growth[alone]]).round(2) + 0.0,
        "height_m": np.concatenate([later.height, earlier.height[alone]]).astype(np.float64).round(2),
        "reason": np.array([REASONS.get(kind) for kind in Verdict], object)[verdict],
    }
    return pd.DataFrame(columns), np.vstack([later.xy, earlier.xy[alone]])


def summary(table: pd.DataFrame) -> dict[str, Any]:
    growth = table["height_change_m"].dropna()
    return {
        "counts": {status: int((table["status"] == status).sum()) for status in STATUSES},
        "kept_in_both": int(
            (table["tree_id"].notna() & table["earlier_tree_id"].notna() & (table["status"] == "kept")).sum()
        ),
        "reasons": {reason: int(count) for reason, count in table["reason"].value_counts().items()},
        "one_survey_only": int((table["reason"] == REASONS[Verdict.UNSEEN]).sum()),
        "median_growth_m": round(float(growth.median()), 2) if len(growth) else None,
    }


def warn_of_doubts(about: dict[str, Any], max_shift: float) -> None:
    counts = about["counts"]
    compared = sum(counts.values()) - about["one_survey_only"]
    if max_shift and about["measured_shift_m"] is None:
        warn(
            f"The earlier survey could not be aligned within {max_shift:g} m, so trees may be called lost and new that "
            "only seem to have moved. Check that both state the right CRS, or raise `change.max_shift`."
        )
    for status in ("lost", "new"):
        if compared >= MANY_TREES and counts[status] > SUSPECT_SHARE * compared:
            warn(
                f"{counts[status] / compared:.0%} of the compared trees are {status}. If the ground did not change so "
                "much, one survey may be leaf-off, or its heights in another unit. Look at some in change.gpkg."
            )
