"""Putting a comparison together: the figures of compare.json, and the drawings for the page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from crownflow import __version__
from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import HALO, Tile
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.report.comparison import patches
from crownflow.report.comparison.agreement import Tops, agreement
from crownflow.report.comparison.timing import cost
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import Annotations

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Entry:
    """One detector's results."""

    files: Sequence[str]  # of `Trees.save`
    metrics: dict[str, Any] | None
    detection_logs: Sequence[str] = ()
    training_logs: Sequence[str] = ()


def _median(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return round(float(np.median(known)), 2) if len(known) else None


def _figures(name: str, entry: Entry, tops: Tops) -> dict[str, Any]:
    return {
        "name": name,
        "trees": len(tops),
        "median_height_m": _median(tops.height),
        "median_diameter_m": _median(2 * tops.radius),
        "scores": entry.metrics,
        "detection": cost(entry.detection_logs),
        "training": cost(entry.training_logs),
    }


def _crowns(entry: Entry, disputed: np.ndarray, places: list[Bounds]) -> list[dict[str, str]]:
    """For each patch, the paths of the crowns that all detectors found, and of the others."""
    drawn, start = [{"agreed": "", "disputed": ""} for _ in places], 0
    for trees in map(Trees.load, entry.files):
        doubted, start = disputed[start : start + len(trees)], start + len(trees)
        for paths, bounds in zip(drawn, places):
            near = bounds.buffer(HALO).holds(trees.x, trees.y)
            paths["agreed"] += patches.crown_paths(trees[near & ~doubted], bounds)
            paths["disputed"] += patches.crown_paths(trees[near & doubted], bounds)
    return drawn


def compare(
    entries: dict[str, Entry],
    tiles: Sequence[Tile],
    layers_of: Callable[[Tile], Layers],
    frame: Frame,
    reference: Annotations | None = None,
    *,
    shared_logs: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The summary, and a drawing for each of its patches."""
    tops = {name: Tops.read(entry.files) for name, entry in entries.items()}
    pairs, lacking = agreement(tops)
    truth = np.empty(0, object) if reference is None else reference.trees.geometry.to_numpy()
    mapped = shapely.get_coordinates(shapely.centroid(truth))
    found = np.vstack([each.xy for each in tops.values()])
    # With a reference, no detector has a say in where it is looked at.
    choices = {
        "reference": (mapped, np.ones(len(mapped))),
        "disagreement": (found, np.concatenate(list(lacking.values()))),
        "trees": (found, np.ones(len(found))),
    }
    ranked = ((by, patches.heaviest_patches(tiles, *points)) for by, points in choices.items())
    chosen_by, chosen = next((choice for choice in ranked if choice[1]), (None, []))
    crowns = {name: _crowns(entry, lacking[name] > 0, [box for _, box in chosen]) for name, entry in entries.items()}

    def counts(bounds: Bounds) -> dict[str, Any]:
        inside = {name: bounds.holds(*each.xy.T) for name, each in tops.items()}
        return {
            "bounds": list(bounds.scale(1 / frame.unit)),
            "reference": None if reference is None else int(bounds.holds(*mapped.T).sum()),
            "trees": {name: int(rows.sum()) for name, rows in inside.items()},
            "disputed": {name: int((lacking[name][rows] > 0).sum()) for name, rows in inside.items()},
        }

    of_scores = [text for entry in entries.values() if entry.metrics for text in entry.metrics["warnings"]]
    summary = {
        "format_version": FORMAT_VERSION,
        "crownflow_version": __version__,
        "crs": frame.crs,
        "detectors": [_figures(name, entry, tops[name]) for name, entry in entries.items()],
        "shared_layers": cost(shared_logs),
        "agreement": pairs,
        "patches_chosen_by": chosen_by,
        "patches": [counts(bounds) for _, bounds in chosen],
        "warnings": list(dict.fromkeys([*warnings, *of_scores])),
    }
    drawings = [
        {
            "width": bounds.width,
            "height": bounds.height,
            "picture": patches.backdrop(layers_of(tile), bounds),
            "reference": patches.reference_paths(truth, bounds),
            "crowns": {name: crowns[name][index] for name in entries},
        }
        for index, (tile, bounds) in enumerate(chosen)
    ]
    return summary, drawings
