"""The points and lines that the map draws. Through SQLite: importing pyogrio would double the job."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from crownflow.geometry.grid import Bounds
from crownflow.survey.frame import Frame

MAX_FEATURES = 5000  # of each layer
COLUMNS = {
    "rows": ("count", "spacing", "gaps"),
    "gaps": ("row_id",),
    "rejected": ("reason", "tree_probability", "height_m"),
    "register": ("status", "canopy_height_m", "top_distance_m"),
    "change": ("status", "height_m", "reason"),
}
DRAWN = {"register": "geom IS NOT NULL", "change": "status != 'kept'"}  # where not all rows are
ENVELOPE_BYTES = (0, 32, 48, 48, 64)  # by the code in a GeoPackage geometry's flags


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
