"""Putting a comparison together: the figures of compare.json, and the drawings for the page."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from crownflow import __version__
from crownflow.errors import INFLATED
from crownflow.files import PathLike, write_text
from crownflow.geometry.grid import Bounds
from crownflow.geometry.matching import mutually_nearest
from crownflow.geometry.tiling import HALO, Tile
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.processes import usage_by_stage
from crownflow.report.comparison import patches
from crownflow.report.templates import ASSETS, inlined, template
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import Annotations

FORMAT_VERSION = 1

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Tops:
    """The little that is kept of every tree."""

    xy: np.ndarray
    radius: np.ndarray
    height: np.ndarray

    @classmethod
    def read(cls, files: Iterable[PathLike]) -> "Tops":
        columns = np.vstack([np.column_stack([t.x, t.y, t.diameter / 2, t.height]) for t in map(Trees.load, files)])
        return cls(columns[:, :2], columns[:, 2], columns[:, 3])

    def __len__(self) -> int:
        return len(self.xy)


def partners(first: Tops, second: Tops) -> tuple[np.ndarray, np.ndarray]:
    """The rows of tops that are each other's nearest, within the mean of their crown radii."""
    pairs = mutually_nearest(first.xy, second.xy)
    pairs = pairs[pairs.misfit <= (first.radius[pairs.found] + second.radius[pairs.reference]) / 2]
    return pairs.found, pairs.reference


def agreement(tops: dict[str, Tops]) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """A row for each pair of detectors, and for each tree the number of other detectors that lack it."""
    pairs, lacking = [], {name: np.full(len(found), len(tops) - 1) for name, found in tops.items()}
    for first, second in combinations(tops, 2):
        ours, theirs = partners(tops[first], tops[second])
        lacking[first][ours] -= 1
        lacking[second][theirs] -= 1
        total = len(tops[first]) + len(tops[second])
        share = round(2 * len(ours) / total, 3) if total else None
        pairs.append({"detectors": [first, second], "shared": len(ours), "agreement": share})
    return pairs, lacking


def cost(logs: Iterable[str]) -> dict[str, Any] | None:
    """The sum over these logs alone, since a folder may keep those of another tiling. None if any is missing."""
    folders = defaultdict(set)
    for log in map(Path, logs):
        folders[log.parent].add(log.name.removesuffix(".log"))
    jobs = []
    for folder, names in folders.items():
        found = usage_by_stage(folder)
        if not names <= found.keys():
            return None
        jobs += [found[name] for name in names]
    return {
        "jobs": len(jobs),
        "seconds": round(sum(job.seconds for job in jobs), 2),
        "cpu_seconds": round(sum(job.cpu_seconds for job in jobs), 2),
        "peak_mb": max((job.megabytes for job in jobs), default=0),
    }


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


def write_page(summary: dict[str, Any], drawings: list[dict[str, Any]], survey_name: str, path: PathLike) -> None:
    styles = [inlined(ASSETS / "page.css"), inlined(HERE / "compare.css")]
    inflated = [warning for warning in summary["warnings"] if INFLATED in warning]
    page = template(HERE / "compare.html.j2")
    write_text(path, page.render(**summary, drawings=drawings, name=survey_name, styles=styles, inflated=inflated))
