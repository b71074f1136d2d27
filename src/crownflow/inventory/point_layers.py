"""Tables of points as a GeoPackage of their own, and room in them for a user's columns."""

from collections.abc import Iterable, Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from crownflow.files import PathLike, atomic
from crownflow.inventory.geopackage import METADATA, VERSION
from crownflow.inventory.styles import add_styles
from crownflow.survey.frame import Frame


def free_names(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """A name that is taken gets the suffix `_input`. A GeoPackage ignores letter case, and has columns of its own."""
    names = [str(name) for name in names]
    taken, wanted, free = {"fid", "geom", "geometry", *reserved}, {name.lower() for name in names}, []
    for name in names:
        if name.lower() in taken:
            while name.lower() in taken | wanted:
                name += "_input"
        taken.add(name.lower())
        free.append(name)
    return free


def write_points(
    path: PathLike, layer: str, table: pd.DataFrame, xy: np.ndarray, frame: Frame, about: Mapping[str, str]
) -> None:
    """`xy` is (row, 2) metres, NaN for a row without a position. `about` goes into the layer's metadata."""
    points, placed = np.full(len(xy), None), ~np.isnan(xy[:, 0])
    points[placed] = shapely.points(xy[placed] / frame.unit)
    with atomic(path) as draft:
        pyogrio.write_dataframe(
            gpd.GeoDataFrame(table, geometry=points, crs=frame.crs),
            draft,
            layer=layer,
            driver="GPKG",
            geometry_type="Point",
            layer_metadata=METADATA | dict(about),
            dataset_options=VERSION,
        )
        add_styles(draft)
