"""Scoring a tree map against a reference, in memory."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from crownflow.errors import ConfigError
from crownflow.evaluation.reading import Reference
from crownflow.evaluation.rules import (
    PlotMatch,
    Rule,
    match_boxes,
    match_in_crowns,
    match_outlines,
    match_points,
    match_whole_crowns,
)
from crownflow.evaluation.settings import Evaluation
from crownflow.evaluation.tables import TreeMap
from crownflow.geometry.matching import claims_by_score
from crownflow.inventory.table import Trees
from crownflow.processes import release_freed_memory
from crownflow.survey.vectors.annotations import Annotations

CURVE_POINTS = 200

RATES = ("precision", "recall", "f1")
SIZE_CLASSES = {"diameter_m": (0, 2, 4, 6, 10, np.inf), "height_m": (0, 5, 10, 15, 20, 30, np.inf)}
MIN_UNITS = 5  # fewer plots or blocks say too little about the spread
BLOCK = 30.0  # metres; a few crowns wide, so that neighbours' errors stay together
MAX_BLOCKS = 2000

FORMAT_VERSION = 1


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


def ranked_scores(matches: list[PlotMatch], score: np.ndarray) -> tuple[float | None, dict[str, list[float]]]:
    """Average precision, or None without scores, and the curve from the highest score down."""
    references = sum(len(match.reference) for match in matches)
    if not references or (len(score) and np.isnan(score).all()):
        return None, {"precision": [], "recall": []}
    score = np.where(np.isnan(score), -np.inf, score)
    scores, hits = map(np.concatenate, zip(*(_claims(match, score) for match in matches)))
    if not len(scores):
        return 0.0, {"precision": [], "recall": []}
    order = np.argsort(-scores, kind="stable")
    scores, total = scores[order], np.cumsum(hits[order])
    cuts = np.flatnonzero(np.r_[scores[1:] != scores[:-1], True])  # no threshold parts equal scores
    precision, recall = total[cuts] / (cuts + 1), total[cuts] / references
    average = np.diff(recall, prepend=0) @ np.maximum.accumulate(precision[::-1])[::-1]
    shown = np.linspace(0, len(cuts) - 1, min(len(cuts), CURVE_POINTS)).round().astype(int)
    curve = {"precision": precision[shown].round(4).tolist(), "recall": recall[shown].round(4).tolist()}
    return round(float(average), 3), curve


def _claims(match: PlotMatch, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores of the found trees that count in a plot, and which of them are hits."""
    score = score[match.found]
    hits = claims_by_score(match.candidates, score)
    counted = hits | match.inside
    return score[counted], hits[counted]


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


def bootstrap_intervals(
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


@dataclass(frozen=True)
class Result:
    """`metrics` is the content of metrics.json. `outcomes` has one row for each hit, miss and false tree."""

    metrics: dict[str, Any]
    outcomes: pd.DataFrame


def evaluate(
    found: Trees | TreeMap | gpd.GeoDataFrame,
    reference: Annotations | Reference,
    *,
    settings: Evaluation | None = None,
    match_distance: float = 6.0,
    seed: int = 0,
) -> Result:
    """Score `found`, which is in metres of the reference's frame."""
    settings = settings or Evaluation()
    if isinstance(found, Trees):
        found = TreeMap.from_trees(found)
    elif not isinstance(found, TreeMap):
        found = TreeMap.from_table(found)
    reference = reference if isinstance(reference, Reference) else Reference.of(reference)
    truth, plots, members, names = reference.trees, reference.plots, reference.members, reference.plot_names
    if not len(truth) and settings.match == "auto":
        truth = replace(truth, crowns=None)
    rule = _choose_rule(settings.match, found, truth)

    if rule in ("iou", "outline") and reference.by_centre:
        matches = match_whole_crowns(found, truth, plots, members, settings.min_iou, outlines=rule == "outline")
    elif rule == "iou":
        assert found.crowns is not None and truth.crowns is not None
        matches = match_boxes(found.crowns.boxes, truth.crowns.boxes, plots, members, settings.min_iou)
    elif rule == "outline":
        assert found.crowns is not None and truth.crowns is not None
        matches = match_outlines(found.crowns, truth.crowns, plots, members, settings.min_iou)
    elif rule == "distance":
        # A hull runs through the outer trees, so half of their partners lie beyond it.
        matches = match_points(found, truth, plots, members, match_distance, open_edge=not reference.has_plots)
    else:
        matches = match_in_crowns(found, truth, plots, members)
    release_freed_memory()
    stem_recall = None
    if truth.crowns is None and found.crowns is not None:
        stem_recall = _recall(matches if rule == "crown" else match_in_crowns(found, truth, plots, members))
    average_precision, curve = ranked_scores(matches, found.score)
    release_freed_memory()
    outcomes = outcome_table(found, truth, matches)
    del matches
    counts = tally(outcomes, outcomes["plot"].to_numpy(), len(plots))
    hits, found_count, reference_count = counts.sum(axis=0).tolist()
    intervals, unit = bootstrap_intervals(outcomes, counts, settings.bootstrap, seed)

    warnings = [*reference.warnings, *_coverage_warnings(found, reference)]
    sides = {"found trees": found, "reference": truth}
    warnings += [f"In the {name}, {trees.height_note}" for name, trees in sides.items() if trees.height_note]
    if settings.match == "auto" and rule == "crown":
        warnings.append("The found trees have no crowns, so a tree counts where its point lies in a reference crown.")
    metrics = {
        "plots": len(plots),
        **summary(counts.sum(axis=0)),
        "format_version": FORMAT_VERSION,
        "rule": rule,
        "min_iou": settings.min_iou if rule in ("iou", "outline") else None,
        "match_distance": match_distance if rule == "distance" else None,
        "average_precision": average_precision,
        "pr_curve": curve,
        "stem_recall": stem_recall,
        "commission": share(found_count - hits, found_count),
        "omission": share(reference_count - hits, reference_count),
        "errors": errors(outcomes),
        "by_plot": [{"plot": name, **summary(row)} for name, row in zip(names.tolist(), counts)],
        "by_size": by_size(outcomes),
        "intervals": intervals,
        "interval_unit": unit,
        "warnings": warnings,
    }
    outcomes["plot"] = names.astype(object)[outcomes["plot"].to_numpy()]
    outcomes["found_id"] = _ids(found, outcomes["found_row"])
    outcomes["reference_id"] = _ids(truth, outcomes["reference_row"])
    return Result(metrics, outcomes)


def _recall(matches: list[PlotMatch]) -> float | None:
    return share(sum(len(match.hits.found) for match in matches), sum(len(match.reference) for match in matches))


def _choose_rule(wanted: str, found: TreeMap, reference: TreeMap) -> Rule:
    pointed = [name for name, trees in (("found", found), ("reference", reference)) if trees.crowns is None]
    if wanted == "distance" or (wanted == "auto" and "reference" in pointed):
        return "distance"
    if wanted != "crown" and not pointed:
        return "outline" if wanted == "outline" else "iou"
    if wanted in ("iou", "outline") or len(pointed) == 2:
        raise ConfigError(
            f"matching by `{wanted}` needs crowns, but the {' and '.join(pointed)} trees are points. "
            "Match by `distance` or `auto`."
        )
    return "crown"


def _coverage_warnings(found: TreeMap, reference: Reference) -> list[str]:
    plots, members = reference.plots, reference.members
    warnings = []
    if not reference.has_plots:
        warnings.append(
            "The reference has no `plots` layer, so it is taken to cover the hull of its trees. "
            "Any unmapped tree in there counts as false; add a `plots` layer of the areas that are complete."
        )
    if not reference.by_centre and (left_out := len(reference.trees) - len(np.unique(np.concatenate(members)))):
        warnings.append(f"{left_out} of the reference trees lie in no plot and are left out.")
    if not len(found) and not found.extent:
        return [*warnings, "No trees were found, so every reference tree is a miss."]
    area = shapely.box(*found.extent or found.bounds)
    beyond = ~shapely.intersects(plots, area)
    if beyond.all():
        warnings.append("The reference does not overlap the area of the found trees. Check both files and their CRSs.")
    elif missed := sum(len(rows) > 0 for rows, outside in zip(members, beyond) if outside):
        warnings.append(
            f"{missed} of the {len(plots)} plots lie outside the area of the found trees; their trees count as misses."
        )
    return warnings


def _ids(trees: TreeMap, rows: pd.Series) -> pd.api.extensions.ExtensionArray:
    """A nullable column, which keeps large integers exact."""
    return pd.Series(trees.ids).convert_dtypes().array.take(rows.to_numpy(), allow_fill=True)
