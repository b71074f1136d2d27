"""Which roads can have street trees, and what lies near them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from crownflow.geometry.grid import Bounds
from crownflow.layers.settings import ROAD_CLASSES
from crownflow.layers.store import Layers
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source, touching

if TYPE_CHECKING:
    import pandas as pd

OSM_COLUMNS = ("highway", "fclass")  # hold only OpenStreetMap's classes
LOOSE_COLUMNS = ("type", "class")  # may hold those, or a city's own
OSM_CLASSES = (
    *ROAD_CLASSES,
    *("motorway", "trunk", "unclassified", "living_street", "pedestrian", "track", "busway", "raceway", "footway"),
    *("bridleway", "steps", "corridor", "path", "cycleway", "construction", "proposed", "platform"),
)


def in_classes(table: "pd.DataFrame", classes: Sequence[str]) -> np.ndarray:
    """Slip roads count as their road. Without a class column, or with no `classes`, every row is a road."""
    columns = {str(name).lower(): name for name in table.columns}
    column = next((name for name in (*OSM_COLUMNS, *LOOSE_COLUMNS) if name in columns), None)
    if column is None or not classes:
        return np.ones(len(table), bool)
    values = table[columns[column]].astype(str).str.lower().str.removesuffix("_link")
    wanted = values.isin([name.lower() for name in classes]).to_numpy()
    return wanted if column in OSM_COLUMNS else wanted | ~values.isin(OSM_CLASSES).to_numpy()


def read_roads(
    sources: list[Source], bounds: Bounds, frame: Frame, classes: Sequence[str] = ROAD_CLASSES
) -> tuple[np.ndarray, np.ndarray]:
    """The centre lines and the polygons that may touch `bounds`."""
    import shapely

    from crownflow.survey.vectors.reading import read_features

    tables = [read_features(source, bounds, frame) for source in touching(sources, bounds, "roads")]
    kept = [table.geometry.to_numpy()[in_classes(table, classes)] for table in tables]
    shapes = shapely.get_parts(np.concatenate([np.empty(0, object), *kept]))
    dimensions = shapely.get_dimensions(shapes)
    return shapes[dimensions == 1], shapes[dimensions == 2]


def near_roads(
    layers: Layers, *, line_distance: float, polygon_distance: float, classes: Sequence[str] = ROAD_CLASSES
) -> np.ndarray | None:
    """Cells within so many metres of a centre line or of a road's polygon; None without roads."""
    if not any(source.kind == "roads" for source in layers.sources):
        return None
    import shapely

    from crownflow.layers.burning import burn

    reach = layers.grid.bounds.buffer(max(line_distance, polygon_distance))
    lines, polygons = read_roads(layers.sources, reach, layers.frame, classes)
    zones = np.concatenate([shapely.buffer(lines, line_distance), shapely.buffer(polygons, polygon_distance)])
    return burn(zones[~shapely.is_empty(zones)], layers.grid)


def beside_roads(x: np.ndarray, y: np.ndarray, roads: np.ndarray, distance: float) -> np.ndarray:
    """Which points lie within so many metres of one of the geometries."""
    import shapely

    near = np.zeros(len(x), bool)
    if len(roads):
        points = shapely.STRtree(shapely.points(x, y))
        near[(points.query(roads, "dwithin", distance) if distance else points.query(roads, "intersects"))[1]] = True
    return near
