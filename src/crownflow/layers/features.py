"""Footprints and roads as rasters."""

import numpy as np
import shapely

from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.burning import burn
from crownflow.layers.roads import read_roads
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source, touching
from crownflow.survey.vectors.reading import read_features

ROAD_REACH = 40.0  # metres; the distance to roads stops here


def geometries(sources: list[Source], kind: str, bounds: Bounds, frame: Frame) -> np.ndarray:
    tables = [read_features(source, bounds, frame) for source in touching(sources, bounds, kind)]
    return np.concatenate([np.empty(0, object), *(table.geometry.to_numpy() for table in tables)])


def footprint_mask(sources: list[Source], grid: Grid, frame: Frame) -> np.ndarray:
    shapes = geometries(sources, "buildings", grid.bounds, frame)
    return burn(shapes[shapely.get_dimensions(shapes) == 2], grid)


def road_distance(sources: list[Source], grid: Grid, frame: Frame) -> np.ndarray:
    """Metres to the nearest centre line or road polygon, up to ROAD_REACH."""
    from scipy.ndimage import distance_transform_edt

    wider = grid.pad(grid.pixels(ROAD_REACH))
    roads = burn(np.concatenate(read_roads(sources, wider.bounds, frame)), wider)
    if not roads.any():
        return np.full(grid.shape, ROAD_REACH, np.float32)
    distance = distance_transform_edt(~roads)[wider.slices(grid)] * grid.pixel
    return (np.rint(distance.clip(0, ROAD_REACH) * 8) / 8).astype(np.float32)
