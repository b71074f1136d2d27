"""Reading one of our large inventories in pieces, and only near the ground that is scored."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyogrio.raw
import shapely

from crownflow.evaluation.crowns import in_chunks
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import HALO
from crownflow.survey.crs import horizontal_unit
from crownflow.survey.vectors.formats import gdal_name
from crownflow.survey.vectors.reading import layer_names, read_table

MANY_TREES = 50_000  # fewer are read whole
CELL = 250  # metres; the ground near a reference is rounded out to such squares
COLUMNS = ["tree_id", "height_m", "crown_diameter_m", "score"]


@dataclass(frozen=True)
class LargeInventory:
    path: PathLike
    crs: str
    extent: Bounds  # of all crowns in the file
    total: int
    trees: np.ndarray  # the feature ids of the trees that can matter
    crowns: np.ndarray  # and of their crowns

    def pieces(self) -> Iterator[tuple[gpd.GeoDataFrame, np.ndarray]]:
        """Tables of trees, each with its crowns."""
        for (_, trees), (_, crowns) in zip(in_chunks(self.trees), in_chunks(self.crowns)):
            table = read_table(self.path, "trees", keep_empty=True, columns=COLUMNS, fids=trees)
            shapes = pyogrio.raw.read(gdal_name(self.path), layer="crowns", columns=[], fids=crowns)[2]
            yield table, shapely.from_wkb(shapes)


def _surroundings(areas: np.ndarray, reach: float, cell: float) -> shapely.Geometry:
    steps = np.floor((shapely.bounds(areas) + np.array([-reach, -reach, reach, reach])) / cell)
    return shapely.union_all(shapely.box(*((np.unique(steps, axis=0) + np.array([0, 0, 1, 1])) * cell).T))


def _features_in(path: PathLike, layer: str, area: shapely.Geometry) -> pd.Series:
    """The `tree_id` of each, by its feature id. One without geometry lies in no area."""
    ids, tree_ids = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    options = {"columns": ["tree_id"], "mask": area, "return_fids": True, "use_pyarrow": True}
    with pyogrio.open_arrow(gdal_name(path), layer=layer, **options) as (about, batches):
        for batch in batches:
            ids.append(np.array(batch[about["fid_column"]]))
            tree_ids.append(np.array(batch["tree_id"]))
    return pd.Series(np.concatenate(tree_ids), np.concatenate(ids)).sort_index()


def open_large_inventory(path: PathLike, scored: gpd.GeoSeries, reach: float) -> LargeInventory | None:
    """None for any other file, and for one whose trees and crowns no longer belong together."""
    if Path(path).suffix.lower() != ".gpkg" or not scored.crs or not {"trees", "crowns"} <= set(layer_names(path)):
        return None
    about, of_crowns = (pyogrio.read_info(gdal_name(path), layer) for layer in ("trees", "crowns"))
    ours = "crownflow_format" in (about["layer_metadata"] or {}) and about["crs"] and about["total_bounds"]
    whole = set(COLUMNS) <= set(about["fields"]) and "tree_id" in of_crowns["fields"]
    if not ours or not whole or not MANY_TREES < about["features"] == of_crowns["features"]:
        return None
    areas, unit = scored.to_crs(about["crs"]).to_numpy(), horizontal_unit(about["crs"])
    if not unit or not np.isfinite(shapely.bounds(areas)).all():
        return None
    near = _surroundings(areas, (reach + HALO) / unit, CELL / unit)  # no crown reaches beyond a halo
    trees, crowns = (_features_in(path, layer, near) for layer in ("trees", "crowns"))
    if not trees.is_unique or not crowns.is_unique or ((order := pd.Index(crowns).get_indexer(trees)) < 0).any():
        return None
    extent, features = Bounds(*of_crowns["total_bounds"]), (trees.index.to_numpy(), crowns.index.to_numpy()[order])
    return LargeInventory(path, about["crs"], extent, about["features"], *features)
