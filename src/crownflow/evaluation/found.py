"""Reading the trees that are to be scored, whichever tool wrote them."""

from dataclasses import dataclass, field
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely

from crownflow.evaluation.tables import ID_COLUMNS, column
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import HALO
from crownflow.survey.crs import horizontal_unit
from crownflow.survey.vectors.annotations import all_polygons, crs_of, is_list, read_layer, read_layers
from crownflow.survey.vectors.formats import gdal_name
from crownflow.survey.vectors.reading import layer_names, pick_layer

MANY_TREES = 50_000  # fewer are read whole
CELL = 250  # metres; the ground near a reference is rounded out to such squares


@dataclass(frozen=True)
class Found:
    trees: gpd.GeoDataFrame
    crowns: pa.ChunkedArray | None = None  # as WKB in the order and the CRS of `trees`, if a second layer holds them
    warnings: list[str] = field(default_factory=list)
    extent: Bounds | None = None  # of all trees in the file, where only some were read
    total: int | None = None  # their number, likewise


def _crown_order(trees: gpd.GeoDataFrame, crowns: pd.DataFrame) -> np.ndarray | None:
    """The row of each tree's crown: by id, or else by position in the layer."""
    ours, theirs = column(trees, ID_COLUMNS), column(crowns, ID_COLUMNS)
    if ours is None or theirs is None or not (ours.is_unique and theirs.is_unique):
        return np.arange(len(trees)) if len(trees) == len(crowns) else None
    order = pd.Index(theirs).get_indexer(ours)
    return order if (order >= 0).all() else None


def _surroundings(areas: np.ndarray, reach: float, cell: float) -> shapely.Geometry:
    steps = np.floor((shapely.bounds(areas) + np.array([-reach, -reach, reach, reach])) / cell)
    return shapely.union_all(shapely.box(*((np.unique(steps, axis=0) + np.array([0, 0, 1, 1])) * cell).T))


def _read_near(path: PathLike, scored: gpd.GeoSeries, reach: float) -> Found | None:
    """Of a large inventory of ours, only the trees that can matter. None for any other file."""
    if Path(path).suffix.lower() != ".gpkg" or not scored.crs or not {"trees", "crowns"} <= set(layer_names(path)):
        return None
    about, of_crowns = (pyogrio.read_info(gdal_name(path), layer) for layer in ("trees", "crowns"))
    ours = "crownflow_format" in (about["layer_metadata"] or {}) and about["crs"] and about["total_bounds"]
    if not ours or not MANY_TREES < about["features"] == of_crowns["features"]:
        return None
    areas, unit = scored.to_crs(about["crs"]).to_numpy(), horizontal_unit(about["crs"])
    if not unit or not np.isfinite(shapely.bounds(areas)).all():
        return None
    near = _surroundings(areas, (reach + HALO) / unit, CELL / unit)  # no crown reaches beyond a halo
    trees = read_layer(path, "trees", mask=near)
    meta, crowns = pyogrio.read_arrow(gdal_name(path), "crowns", columns=["tree_id"], mask=near)
    order = _crown_order(trees, crowns.drop_columns(meta["geometry_name"]).to_pandas())
    binary = crowns[meta["geometry_name"]]
    if order is None or binary.null_count:
        return None
    if not np.array_equal(order, np.arange(len(binary))):
        binary = binary.take(order)
    return Found(trees, binary, [], Bounds(*of_crowns["total_bounds"]), about["features"])


def read_found(path: PathLike, plots: gpd.GeoDataFrame, reach: float, *, prefer_crowns: bool) -> Found:
    """Trees farther than `reach` metres from `plots` may be left out."""
    if is_list(path):
        read = read_layers(path, allow_empty=True)
        return Found(read.trees, None, [] if read.plots is not None else read.notes)
    if crs_of(plots) and (found := _read_near(path, plots.geometry, reach)):
        return found
    layer = pick_layer(path, "trees", "crowns")
    trees = read_layer(path, layer)
    second = next((name for name in layer_names(path) if name.lower() == "crowns" and name != layer), None)
    if second is None or not all_polygons((crowns := read_layer(path, second)).geometry.to_numpy()):
        return Found(trees)
    if len(trees) == len(crowns) and (order := _crown_order(trees, crowns)) is not None:
        crowns = crowns.to_crs(trees.crs) if crs_of(trees) and crs_of(crowns) else crowns
        return Found(trees, pa.chunked_array([shapely.to_wkb(crowns.geometry.to_numpy()[order])], pa.binary()))
    used, table = (second, crowns) if prefer_crowns else (layer, trees)
    warning = f"{path}: the layers `{layer}` and `{second}` hold different trees; only `{used}` is scored."
    return Found(table, None, [warning])
