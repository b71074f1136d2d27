"""Crowns for drawn points, and how crowns give way to each other. Shapes are shapely's, in metres."""

import numpy as np
import shapely

from crownflow.geometry.outlines import Outlines
from crownflow.inventory.table import DIRECTIONS
from crownflow.layers.store import Layers

RADII = np.arange(0.5, 10.1, 0.5)  # metres, at which the canopy is probed around a point
UNKNOWN_RADIUS, MIN_RADIUS = 2.0, 0.3  # metres: without heights, and where no room is left
RIM, RISE = 0.6, 0.5  # a crown ends below this share of its top's height, or where the canopy rises by these metres
SLIT, FAR = 0.005, 300.0  # metres


def grown(xy: np.ndarray, layers: Layers) -> np.ndarray:
    """A crown around each of the (point, 2) positions, as far as the canopy falls away from it."""
    places = xy[:, None, None] + DIRECTIONS[:, None] * np.r_[0, RADII][:, None]  # (point, ray, step, 2)
    heights = layers.at("nhm", places[..., 0], places[..., 1])
    top = np.fmax.reduce(heights[..., :3], axis=(1, 2))[:, None, None]
    lowest = np.fmin.accumulate(np.where(np.r_[0, RADII] <= 1, top, heights), axis=2)
    goes_on = (heights >= RIM * top) & (heights <= lowest + RISE)
    reach = 0.75 + 0.5 * np.cumprod(goes_on[..., 2:], axis=2).sum(axis=2)
    reach = np.median([np.roll(reach, step, axis=1) for step in (-1, 0, 1)], axis=0)
    reach = np.minimum(reach, 1.4 * np.median(reach, axis=1, keepdims=True))  # or it would run along a hedge
    reach = np.where(top[..., 0] > 0, reach, UNKNOWN_RADIUS)
    return shapely.polygons(xy[:, None] + DIRECTIONS * reach[..., None])


def _cut(shapes: np.ndarray, rows: np.ndarray, cutters: np.ndarray) -> np.ndarray:
    """Each cutter is taken out of the shape in its row."""
    shapes = shapes.copy()
    while len(rows):
        first = np.unique(rows, return_index=True)[1]
        shapes[rows[first]] = shapely.difference(shapes[rows[first]], cutters[first])
        rows, cutters = np.delete(rows, first), np.delete(cutters, first)
    return shapes


def giving_way(shapes: np.ndarray, others: np.ndarray) -> np.ndarray:
    rows, met = shapely.STRtree(others).query(shapes, "intersects")
    return _cut(shapes, rows, others[met])


def shared_out(shapes: np.ndarray, xy: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Where shapes of one group overlap, they part halfway between their points."""
    rows, met = shapely.STRtree(shapes).query(shapes, "intersects")
    rows, met = (each[(rows != met) & (group[rows] == group[met])] for each in (rows, met))
    middle, onward = (xy[rows] + xy[met]) / 2, xy[met] - xy[rows]
    onward *= FAR / np.hypot(*onward.T)[:, None]
    aside = onward[:, ::-1] * [-1, 1]
    beyond = np.stack([middle - aside, middle + aside, middle + aside + onward, middle - aside + onward], axis=1)
    return _cut(shapes, rows, shapely.intersection(shapely.polygons(beyond), shapes[met]))


def _part_at(shapes: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The polygon of each shape that holds its point, or else a small disc."""
    parts, owner = shapely.get_parts(shapes, return_index=True)
    holds = (shapely.area(parts) > 0.01) & shapely.contains_xy(parts, *xy[owner].T)
    single = shapely.polygons(xy[:, None] + DIRECTIONS * MIN_RADIUS)
    single[owner[holds]] = parts[holds]
    return single


def as_outlines(shapes: np.ndarray, xy: np.ndarray) -> Outlines:
    """Relative to the points. An outline has no holes, so a slit leads out of each, away from the point."""
    if not len(shapes):
        return Outlines.empty()
    shapes = _part_at(shapes, xy)
    rings, owner = shapely.get_rings(shapes, return_index=True)
    if (is_hole := np.r_[False, owner[1:] == owner[:-1]]).any():
        start = shapely.get_coordinates(shapely.point_on_surface(shapely.polygons(rings[is_hole])))
        away = start - xy[owner[is_hole]]
        lines = shapely.linestrings(np.stack([start, start + away * FAR / np.hypot(*away.T)[:, None]], axis=1))
        shapes = _part_at(_cut(shapes, owner[is_hole], shapely.buffer(lines, SLIT, cap_style="flat")), xy)
    rings = shapely.get_exterior_ring(shapely.orient_polygons(shapes))
    return Outlines.from_polygons(rings).moved(-xy)
