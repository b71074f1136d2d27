"""Scoring a tree map against a reference, in memory."""

from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from crownflow.errors import ConfigError
from crownflow.evaluation import measures
from crownflow.evaluation.outcomes import outcome_table
from crownflow.evaluation.ranking import ranked_scores
from crownflow.evaluation.reference import Reference
from crownflow.evaluation.rules import PlotMatch, Rule, match_boxes, match_in_crowns, match_outlines, match_points
from crownflow.evaluation.settings import Evaluation
from crownflow.evaluation.tables import TreeMap
from crownflow.inventory.table import Trees
from crownflow.memory import release_freed_memory
from crownflow.survey.vectors.annotations import Annotations

FORMAT_VERSION = 1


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

    if rule == "iou":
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
    counts = measures.tally(outcomes, outcomes["plot"].to_numpy(), len(plots))
    hits, found_count, reference_count = counts.sum(axis=0).tolist()
    intervals, unit = measures.intervals(outcomes, counts, settings.bootstrap, seed)

    warnings = [*reference.warnings, *_coverage_warnings(found, reference)]
    sides = {"found trees": found, "reference": truth}
    warnings += [f"In the {name}, {trees.height_note}" for name, trees in sides.items() if trees.height_note]
    if settings.match == "auto" and rule == "crown":
        warnings.append("The found trees have no crowns, so a tree counts where its point lies in a reference crown.")
    metrics = {
        "plots": len(plots),
        **measures.summary(counts.sum(axis=0)),
        "format_version": FORMAT_VERSION,
        "rule": rule,
        "min_iou": settings.min_iou if rule in ("iou", "outline") else None,
        "match_distance": match_distance if rule == "distance" else None,
        "average_precision": average_precision,
        "pr_curve": curve,
        "stem_recall": stem_recall,
        "commission": measures.share(found_count - hits, found_count),
        "omission": measures.share(reference_count - hits, reference_count),
        "errors": measures.errors(outcomes),
        "by_plot": [{"plot": name, **measures.summary(row)} for name, row in zip(names.tolist(), counts)],
        "by_size": measures.by_size(outcomes),
        "intervals": intervals,
        "interval_unit": unit,
        "warnings": warnings,
    }
    outcomes["plot"] = names.astype(object)[outcomes["plot"].to_numpy()]
    outcomes["found_id"] = _ids(found, outcomes["found_row"])
    outcomes["reference_id"] = _ids(truth, outcomes["reference_row"])
    return Result(metrics, outcomes)


def _recall(matches: list[PlotMatch]) -> float | None:
    return measures.share(
        sum(len(match.hits.found) for match in matches), sum(len(match.reference) for match in matches)
    )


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
    if left_out := len(reference.trees) - len(np.unique(np.concatenate(members))):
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
