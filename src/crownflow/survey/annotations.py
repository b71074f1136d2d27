"""Trees that somebody mapped, as a reference or as labels, and the plots in which they are complete."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from crownflow.errors import SurveyError
from crownflow.files import PathLike
from crownflow.survey.crs import choose_frame, crs_name, split_crs
from crownflow.survey.frame import Frame
from crownflow.survey.grid import Bounds
from crownflow.survey.vectors import in_frame, layer_names, pick_layer, read_table


@dataclass(frozen=True)
class Annotations:
    """Geometry is in metres of `frame`. `plot_names` is the `plot` column of the plots, if it tells them apart."""

    trees: gpd.GeoDataFrame
    plots: np.ndarray | None
    frame: Frame
    plot_names: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def plot_members(self) -> list[np.ndarray]:
        """The rows of each plot's trees: by the `plot` column if both layers fill it, else by the trees' centres."""
        if self.plots is None:
            return [np.arange(len(self.trees))]
        if self.plot_names is not None and "plot" in self.trees:
            plot = pd.Index(self.plot_names).get_indexer(self.trees["plot"])
            if (plot >= 0).all():
                return rows_by_group(plot, np.arange(len(plot)), len(self.plots))
        plot, row = shapely.STRtree(centres(self.trees.geometry.to_numpy())).query(self.plots, "intersects")
        return rows_by_group(plot, row, len(self.plots))


def rows_by_group(group: np.ndarray, row: np.ndarray, groups: int) -> list[np.ndarray]:
    order = np.lexsort((row, group))
    return np.split(row[order], np.searchsorted(group[order], np.arange(1, groups)))


def centres(geometry: np.ndarray) -> np.ndarray:
    """Points as they are; of a polygon its centroid, or another inner point where that lies outside."""
    points = geometry.copy()
    areas = np.flatnonzero(shapely.get_dimensions(geometry) > 0)
    points[areas] = shapely.centroid(geometry[areas])
    astray = areas[~shapely.intersects(geometry[areas], points[areas])]
    points[astray] = shapely.point_on_surface(geometry[astray])
    return points


def all_polygons(geometry: np.ndarray) -> bool:
    return bool((shapely.get_dimensions(geometry) == 2).all())


def crs_of(table: gpd.GeoDataFrame) -> str | None:
    return split_crs(table.crs.to_wkt())[0] if table.crs else None


def frame_of(table: gpd.GeoDataFrame) -> Frame | None:
    """A frame that suits the table, if it has rows and a CRS."""
    crs = crs_of(table)
    return choose_frame([(crs, Bounds(*table.total_bounds))], []) if crs and len(table) else None


def read_layer(path: PathLike, layer: str) -> gpd.GeoDataFrame:
    """A layer of points or polygons in its own CRS. Each part of a multipoint is a row."""
    table = read_table(path, layer)
    geometry = table.geometry.to_numpy()
    if (shapely.get_dimensions(geometry) == 1).any():
        raise SurveyError(f"{path}: the layer `{layer}` holds lines. Draw trees as points or polygons.")
    if table.crs and table.crs.is_geographic and len(table) and (np.abs(table.total_bounds) > [360, 90] * 2).any():
        raise SurveyError(
            f"{path}: its CRS is longitude and latitude, but its coordinates are not. "
            "Assign the right CRS and export it as a GeoPackage."
        )
    if (shapely.get_type_id(geometry) == shapely.GeometryType.MULTIPOINT).any():
        return table.explode(ignore_index=True)
    return table


def place(table: gpd.GeoDataFrame, frame: Frame, path: PathLike, crs: str | None = None) -> gpd.GeoDataFrame:
    """The table in metres of the frame; `crs` serves where it states none."""
    placed = in_frame(table, frame, crs_of(table) or crs)
    if not np.isfinite(shapely.bounds(placed.geometry.to_numpy())).all():
        raise SurveyError(f"{path}: its coordinates have no place in {crs_name(frame.crs)}. Correct the file's CRS.")
    return placed


def read_layers(path: PathLike) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame | None]:
    """The trees and the plots, each in its own CRS."""
    trees = read_layer(path, pick_layer(path, "trees", "crowns"))
    layer = next((name for name in layer_names(path) if name.lower() == "plots"), None)
    plots = read_table(path, layer) if layer else None
    if plots is not None and not all_polygons(plots.geometry.to_numpy()):
        raise SurveyError(f"{path}: the layer `plots` holds points or lines. Draw each plot as a polygon.")
    if plots is not None and len(plots):
        return trees, plots
    if not len(trees):
        raise SurveyError(f"{path}: it holds no trees and no plots. Add some, or name another file.")
    return trees, None


def place_annotations(
    path: PathLike, trees: gpd.GeoDataFrame, plots: gpd.GeoDataFrame | None, frame: Frame | None
) -> Annotations:
    layers = [trees] if plots is None else [plots, trees]
    crs = next(filter(None, map(crs_of, layers)), None)
    frame = frame or next(filter(None, map(frame_of, layers)), None)
    if frame is None:
        raise SurveyError(f"{path}: it states no CRS. Assign one, and export it as a GeoPackage.")
    warnings = () if crs else (f"{path} states no CRS, so it is taken to be in {crs_name(frame.crs)}.",)
    trees = place(trees, frame, path, crs)
    if plots is None:
        return Annotations(trees, None, frame, None, warnings)
    named = "plot" in plots and plots["plot"].is_unique and plots["plot"].notna().all()
    names = plots["plot"].to_numpy() if named else None
    return Annotations(trees, place(plots, frame, path, crs).geometry.to_numpy(), frame, names, warnings)


def read_annotations(path: PathLike, frame: Frame | None = None) -> Annotations:
    """Points, boxes or polygons with the file's columns. Without a frame, one is chosen from the file."""
    return place_annotations(path, *read_layers(path), frame)
