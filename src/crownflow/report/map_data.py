"""Everything that the page's map draws, as JSON values. Coordinates are metres from the survey's south-west corner."""

import base64
import math
import sqlite3
from contextlib import closing
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from crownflow.geometry.grid import Bounds
from crownflow.report.facts import Run
from crownflow.report.pictures import Backdrop, Ramp, density_backdrop, sample_backdrops, upper_end
from crownflow.report.results import Census, Matches, read_details
from crownflow.survey.frame import Frame

MAX_FEATURES = 5000  # of each layer
COLUMNS = {
    "rows": ("count", "spacing", "gaps"),
    "gaps": ("row_id",),
    "rejected": ("reason", "tree_probability", "height_m"),
    "left_out": ("reason",),
    "register": ("status", "canopy_height_m", "top_distance_m"),
    "change": ("status", "height_m", "reason"),
}
DRAWN = {"register": "geom IS NOT NULL", "change": "status != 'kept'"}  # where not all rows are
ENVELOPE_BYTES = (0, 32, 48, 48, 64)  # by the code in a GeoPackage geometry's flags

MAX_AREAS = 60
MAX_TREES = 30_000
MAX_AREA = 500_000  # square metres
MAX_RASTER_PIXELS = 2_500_000  # of each result raster
MAX_IMAGE_PIXELS = 12_000_000  # read from the imagery
MAX_SIDE = 250  # metres
MIN_WHOLE_AREAS = 4  # the limits leave room for this many areas of full size

CROWN_COLOURS = ("#4cc9f0", "#b8f25a", "#ffe14d", "#ff9a3d", "#ff4f9a")  # bright, to stand out on a dark canopy
MAX_TEXT = 80  # characters of a tree's text values


@dataclass(frozen=True)
class Features:
    total: int  # in the layer, of which these may be a part
    shapes: list[np.ndarray]  # (vertex, 2) metres; a point has one vertex
    values: list[dict[str, Any]]


def _vertices(blob: bytes) -> np.ndarray:
    """Of a flat point or line."""
    start = 8 + ENVELOPE_BYTES[blob[3] >> 1 & 7]
    return shapely.get_coordinates(shapely.from_wkb(blob[start:]))


def _read_layer(database: sqlite3.Connection, layer: str, geometry: str, frame: Frame, areas: list[Bounds]) -> Features:
    rows_drawn = f"FROM {layer} WHERE {DRAWN.get(layer, 'true')}"
    (total,) = database.execute(f"SELECT count(*) {rows_drawn}").fetchone()
    geometry = geometry.replace('"', '""')
    select = f'SELECT fid, "{geometry}", {", ".join(COLUMNS[layer])} {rows_drawn}'
    if total <= MAX_FEATURES:
        rows = database.execute(select).fetchall()
    else:
        index = f'SELECT id FROM "rtree_{layer}_{geometry}" WHERE maxx >= ? AND maxy >= ? AND minx <= ? AND miny <= ?'
        found: dict[int, Any] = {}
        for area in areas:
            limits = (*map(float, area.scale(1 / frame.unit)), MAX_FEATURES - len(found))
            found |= {row[0]: row for row in database.execute(f"{select} AND fid IN ({index}) LIMIT ?", limits)}
        rows = list(found.values())
    shapes = [_vertices(row[1]) * frame.unit for row in rows]
    return Features(total, shapes, [dict(zip(COLUMNS[layer], row[2:])) for row in rows])


def read_features(path: Path, frame: Frame, areas: list[Bounds]) -> dict[str, Features]:
    """Each layer that has any: all of a small one, and what touches `areas` of a large one."""
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
        geometries = dict(database.execute("SELECT table_name, column_name FROM gpkg_geometry_columns"))
        layers = {
            layer: _read_layer(database, layer, geometries[layer], frame, areas)
            for layer in COLUMNS
            if layer in geometries
        }
    return {layer: features for layer, features in layers.items() if features.total}


def _area_limit(run: Run) -> float:
    """Square metres."""
    image_limits = (MAX_IMAGE_PIXELS * source.pixel**2 for source in run.imagery if source.pixel)
    return min(MAX_AREA, MAX_RASTER_PIXELS * run.pixel**2, *image_limits)


def _edges(low: float, high: float, side: float) -> np.ndarray:
    return np.linspace(low, high, math.ceil((high - low) / side) + 1).round()


def _candidates(run: Run, side: float, points: list[np.ndarray]) -> tuple[list[Bounds], np.ndarray]:
    """The tiles' cores cut into pieces, and (piece, set) counts of each set of (point, 2) coordinates."""
    by_x = [xy[np.argsort(xy[:, 0])].T.copy() for xy in points]
    pieces, counts = [], []
    for core, _ in run.tiles:
        y_edges = _edges(core.bottom, core.top, side)
        for left, right in pairwise(_edges(core.left, core.right, side).tolist()):
            strips = [y[slice(*np.searchsorted(x, [left, right]))] for x, y in by_x]
            counts.append(np.column_stack([np.histogram(strip, y_edges)[0] for strip in strips]))
            pieces += [Bounds(left, bottom, right, top) for bottom, top in pairwise(y_edges.tolist())]
    return pieces, np.vstack(counts)


def choose_areas(run: Run, trees: np.ndarray, matches: np.ndarray) -> tuple[list[Bounds], bool]:
    """Well-stocked areas far apart, those with a reference first; and whether they cover the whole survey."""
    if not run.tiles:
        return [], True
    room = _area_limit(run)
    side = max(2, min(MAX_SIDE, math.isqrt(int(room / MIN_WHOLE_AREAS))))
    pieces, counts = _candidates(run, side, [trees, matches])
    centres = np.array([piece.centre for piece in pieces])
    areas = np.array([piece.area for piece in pieces])
    load = counts.max(axis=1)
    interest = np.sqrt(counts[:, 0] + 1e-3) + 1e6 * np.sqrt(counts[:, 1])
    distance = np.full(len(pieces), 1e9)
    chosen: list[int] = []
    open_pieces, tree_room = np.ones(len(pieces), bool), MAX_TREES
    while open_pieces.any() and len(chosen) < MAX_AREAS:
        best = int(np.where(open_pieces, interest * distance, -1).argmax())
        chosen.append(best)
        room, tree_room = room - areas[best], tree_room - load[best]
        distance = np.minimum(distance, np.hypot(*(centres - centres[best]).T))
        open_pieces[best] = False
        open_pieces &= (areas <= room) & (load <= tree_room)
    return [pieces[index] for index in chosen], len(chosen) == len(pieces)


def _relative(box: Bounds, extent: Bounds) -> list[float]:
    return [round(edge - origin, 2) for edge, origin in zip(box, extent[:2] * 2)]


def _backdrop(backdrop: Backdrop, extent: Bounds) -> dict[str, Any]:
    pictures = [{"box": _relative(bounds, extent), "url": url} for bounds, url in backdrop.pictures]
    return {"label": backdrop.label, "ramp": backdrop.ramp and asdict(backdrop.ramp), "pictures": pictures}


def _short(value: Any) -> Any:
    if isinstance(value, float):
        return round(value, 2)
    return value if value is None or isinstance(value, int) else str(value)[:MAX_TEXT]


def _trees(run: Run, census: Census, rows: np.ndarray, extent: Bounds) -> dict[str, Any]:
    crowns, attributes = read_details(run.results / "trees.parquet", run.frame, rows)
    xy = np.column_stack([census.x[rows], census.y[rows]])
    centimetres = (crowns.moved(-xy).corners * 100).round().clip(-32767, 32767).astype("<i2")
    del attributes["detector"]
    if not run.corrections:
        del attributes["origin"]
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
        "dead_probability": Ramp("Probability of death", CROWN_COLOURS),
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
