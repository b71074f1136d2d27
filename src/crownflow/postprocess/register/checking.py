"""The status of each row of a register: by the canopy at its stem, and then by whether a crown is its own."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from crownflow.geometry.alignment import MIN_SHIFT, Shift
from crownflow.geometry.matching import closest_first, pairs_within
from crownflow.geometry.sampling import around, disc
from crownflow.inventory.canopy import canopy_of
from crownflow.inventory.nearby import NearbyTrees
from crownflow.inventory.table import Trees
from crownflow.layers.store import UNKNOWN, Layers
from crownflow.postprocess.register.settings import RegisterCheck
from crownflow.postprocess.register.shift import register_shift

STATUSES = ("found", "hidden", "not_seen", "outside")
MAX_TOP_DISTANCE = 8.0  # metres from a stem to its own top, however wide the crown
MIN_CROWN_AREA, CROWN_MARGIN = 2.5, 2.0  # m² within reach and this many more metres; less is a lamp post or a wire
MIN_SURVEYED = 0.5  # share of the ground at a stem that must have data, to say that nothing stands there


@dataclass(frozen=True)
class Checked:
    """For each row of the register."""

    status: np.ndarray
    tree_id: np.ndarray  # -1 unless found
    distance: np.ndarray  # metres from the shifted stem to that tree's point
    canopy_height: np.ndarray  # the highest within reach
    measured_shift: Shift | None
    applied_shift: Shift


def _tops_near(stems: np.ndarray, batches: Iterable[Trees], reach: float) -> tuple[np.ndarray, ...]:
    """The positions, crown radii and ids of the trees that can matter."""
    index, parts = KDTree(stems), []
    for trees in batches:
        xy = np.column_stack([trees.x, trees.y])
        near = index.query(xy, distance_upper_bound=reach)[0] < reach
        parts.append((xy[near], trees.diameter[near] / 2, trees.tree_id[near]))
    return tuple(map(np.concatenate, zip(*parts)))


def canopy_at(stems: np.ndarray, tiles: Iterable[Layers], nearby: NearbyTrees, reach: float) -> tuple[np.ndarray, ...]:
    """Each stem's status if no crown were its own, and the canopy's height. A tile without stems is not read."""
    status, height = np.full(len(stems), "outside", "U8"), np.full(len(stems), np.nan)
    for layers in tiles:
        if (rows := (layers.core or layers.grid.bounds).holds(*stems.T)).any():
            place = (layers.grid, stems[rows, 0], stems[rows, 1], disc(reach, layers.grid.pixel))
            canopy = around(mask := canopy_of(layers, nearby), *place, beyond=UNKNOWN)
            surveyed = (canopy != UNKNOWN).mean(axis=1) >= MIN_SURVEYED
            surveyed |= canopy[:, 0] != UNKNOWN  # the stem's own cell, in a corner of the survey
            wider = around(mask, *place[:3], disc(reach + CROWN_MARGIN, layers.grid.pixel), beyond=UNKNOWN)
            covered = (canopy == 1).any(axis=1) & ((wider == 1).sum(axis=1) * layers.grid.pixel**2 >= MIN_CROWN_AREA)
            status[rows] = np.select([covered, surveyed], ["hidden", "not_seen"], "outside")
            height[rows] = np.fmax.reduce(around(layers["chm"], *place), axis=1)
    return status, height


def check_register(
    stems: np.ndarray, batches: Iterable[Trees], tiles: Iterable[Layers], nearby: NearbyTrees, settings: RegisterCheck
) -> Checked:
    """`stems` is (row, 2) metres, NaN for a row without a position."""
    placed = np.flatnonzero(~np.isnan(stems[:, 0]))
    tops, radius, ids = _tops_near(stems[placed], batches, settings.max_shift + max(MAX_TOP_DISTANCE, settings.reach))
    measured = register_shift(stems[placed], tops, settings.max_shift) if settings.max_shift else None
    applied = measured if measured and np.hypot(*measured) >= MIN_SHIFT else (0.0, 0.0)
    stems = stems + applied
    status, height = canopy_at(stems, tiles, nearby, settings.reach)

    pairs = pairs_within(tops, stems[placed], max(MAX_TOP_DISTANCE, settings.reach))
    its_status = status[placed[pairs.reference]]
    under_crown = (its_status == "hidden") & (pairs.misfit <= radius[pairs.found] + settings.reach)
    pairs = closest_first(pairs[under_crown | ((its_status == "not_seen") & (pairs.misfit <= settings.reach))])
    tree_id, distance, found = np.full(len(stems), -1), np.full(len(stems), np.nan), placed[pairs.reference]
    status[found], tree_id[found], distance[found] = "found", ids[pairs.found], pairs.misfit
    return Checked(status, tree_id, distance, height, measured, applied)


def summary(checked: Checked, trees: int) -> dict[str, Any]:
    counts = {status: int(np.count_nonzero(checked.status == status)) for status in STATUSES}
    return {
        "rows": len(checked.status),
        "counts": counts,
        "unregistered_trees": trees - counts["found"],
        "measured_shift_m": checked.measured_shift,
        "applied_shift_m": checked.applied_shift,
    }
