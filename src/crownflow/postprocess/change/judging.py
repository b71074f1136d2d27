"""The verdicts on the trees of both surveys, for the tiles of one batch of the later one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crownflow.geometry.grid import Bounds, Grid
from crownflow.postprocess.change.by_height import judge_by_height
from crownflow.postprocess.change.by_image import judge_by_image
from crownflow.postprocess.change.flight import Flight, View
from crownflow.postprocess.change.flight_files import FlightFiles
from crownflow.postprocess.change.verdicts import Verdict

MARGIN = 12.0  # metres around a tile's core; with the largest shift, still within the halo
Judged = dict[str, np.ndarray]


def _judge(
    own: View, other: View, core: Bounds, max_growth: float, differences: Mapping[str, Any], *, is_later: bool
) -> Judged:
    trees = own.flight.trees_in(core)
    moved = own.flight.own_grid(own.grid).bounds  # by whole cells, as the layers are
    xy = np.column_stack([trees.x, trees.y]) + np.subtract(own.grid.bounds[:2], moved[:2])
    radius, verdict, growth = trees.diameter / 2, np.full(len(trees), Verdict.UNSEEN), np.full(len(trees), np.nan)
    if len(trees) and "nhm" in own and "nhm" in other:
        foliage = min(1 / differences["foliage"] if is_later else differences["foliage"], 1)
        verdict, growth = judge_by_height(
            xy, trees.height, radius, own, other, is_later=is_later, max_growth=max_growth, foliage=foliage
        )
    # Only a tile with imagery has the layer `green`.
    if (rest := verdict == Verdict.UNSEEN).any() and ("green" in own or "green" in other):
        looks = differences["looks"][:: 1 if is_later else -1]
        verdict[rest], growth[rest] = judge_by_image(xy[rest], radius[rest], own, other, looks), np.nan
    return {
        "is_later": np.full(len(trees), is_later),
        "tree_id": trees.tree_id,
        "verdict": verdict.astype(np.int8),
        "growth": np.where(verdict == Verdict.STANDING, growth, np.nan),
    }


def judge_tiles(later: FlightFiles, earlier: FlightFiles, differences: Mapping[str, Any], max_growth: float) -> Judged:
    """`differences` is what `measure_shift` found."""
    flights, parts = (Flight(later), Flight(earlier, differences["applied_shift_m"])), []
    for core in later.cores:
        now, then = (flight.view(Grid.covering(core.buffer(MARGIN), later.pixel)) for flight in flights)
        parts.append(_judge(now, then, core, max_growth, differences, is_later=True))
        parts.append(_judge(then, now, core, max_growth, differences, is_later=False))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
