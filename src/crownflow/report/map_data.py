"""Everything that the page's map draws, as JSON values. Coordinates are metres from the survey's south-west corner."""

import base64
from dataclasses import asdict
from typing import Any

import numpy as np

from crownflow.geometry.grid import Bounds
from crownflow.report.backdrops import Backdrop, density_backdrop, sample_backdrops, upper_end
from crownflow.report.features import Features, read_features
from crownflow.report.pictures import Ramp
from crownflow.report.results import Census, Matches, read_details
from crownflow.report.run import Run
from crownflow.report.samples import choose_areas

CROWN_COLOURS = ("#4cc9f0", "#b8f25a", "#ffe14d", "#ff9a3d", "#ff4f9a")  # bright, to stand out on a dark canopy
MAX_TEXT = 80  # characters of a tree's text values


def _relative(box: Bounds, extent: Bounds) -> list[float]:
    return [round(edge - origin, 2) for edge, origin in zip(box, extent[:2] * 2)]


def _backdrop(backdrop: Backdrop, extent: Bounds) -> dict[str, Any]:
    pictures = [{"box": _relative(bounds, extent), "url": url} for bounds, url in backdrop.pictures]
    return {"label": backdrop.label, "ramp": backdrop.ramp and asdict(backdrop.ramp), "pictures": pictures}


def _short(value: Any) -> Any:
    if isinstance(value, float):
        return round(value, 2)
    return value[:MAX_TEXT] if isinstance(value, str) else value


def _trees(run: Run, census: Census, rows: np.ndarray, extent: Bounds) -> dict[str, Any]:
    crowns, attributes = read_details(run.results / "trees.parquet", run.frame, rows)
    xy = np.column_stack([census.x[rows], census.y[rows]])
    centimetres = (crowns.moved(-xy).corners * 100).round().clip(-32767, 32767).astype("<i2")
    del attributes["detector"]
    return {
        "xy": (xy - extent[:2]).round(2).ravel().tolist(),
        "corners": crowns.counts.tolist(),
        "outlines": base64.b64encode(centimetres.tobytes()).decode(),
        "columns": {
            name: [_short(value) for value in values]
            for name, values in attributes.items()
            if any(value is not None for value in values)
        },
    }


def _features(features: Features, extent: Bounds) -> dict[str, Any]:
    return {
        "total": features.total,
        "shapes": [(shape - extent[:2]).round(2).tolist() for shape in features.shapes],
        "values": [{name: _short(value) for name, value in values.items()} for values in features.values],
    }


def map_data(run: Run, census: Census, matches: Matches) -> dict[str, Any]:
    extent = Bounds.around(tile.core for tile in run.tiles) if run.tiles else Bounds(0, 0, 1, 1)
    areas, complete = choose_areas(run, np.column_stack([census.x, census.y]), matches.xy)
    members = [np.flatnonzero(area.holds(census.x, census.y)) for area in areas]
    rows = np.unique(np.concatenate([np.empty(0, np.int64), *members]))
    matched = [area.holds(*matches.xy.T) for area in areas]
    features = read_features(run.results / "trees.gpkg", run.frame, areas)
    for name in ("register", "change"):
        features |= read_features(run.results / f"{name}.gpkg", run.frame, areas) if getattr(run, name) else {}
    ramps = {
        "height_m": Ramp("Height", CROWN_COLOURS, high=upper_end(census.height), unit="m"),
        "crown_diameter_m": Ramp("Crown diameter", CROWN_COLOURS, high=upper_end(census.diameter), unit="m"),
        "dbh_cm": Ramp("Stem diameter", CROWN_COLOURS, high=upper_end(census.dbh), unit="cm"),
        "score": Ramp("Score", CROWN_COLOURS),
    }
    return {
        "origin": extent[:2],
        "unit": run.frame.unit,
        "extent": _relative(extent, extent),
        "complete": complete,
        "scattered": sum(tile.core.area for tile in run.tiles) < 0.1 * extent.area,
        "shown": len(rows),
        "tiles": [_relative(tile.core, extent) for tile in run.tiles],
        "areas": [
            {
                "box": _relative(area, extent),
                "trees": np.searchsorted(rows, inside).tolist(),
                "matches": (matches.xy[here] - extent[:2]).round(2).tolist(),
                "outcomes": matches.outcome[here].tolist(),
            }
            for area, inside, here in zip(areas, members, matched)
        ],
        "trees": _trees(run, census, rows, extent),
        "features": {layer: _features(found, extent) for layer, found in features.items()},
        "ramps": {name: asdict(ramp) for name, ramp in ramps.items()},
        "backdrops": [_backdrop(backdrop, extent) for backdrop in sample_backdrops(run, areas, census)],
        "density": _backdrop(density_backdrop(run, extent, census), extent),
    }
