"""Reading the trees that are to be scored, whichever tool wrote them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from crownflow.evaluation.large_inventory import open_large_inventory
from crownflow.evaluation.tables import ID_COLUMNS, column
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds
from crownflow.survey.vectors.annotations import all_polygons, crs_of, is_list, read_layer, read_layers
from crownflow.survey.vectors.reading import layer_names, pick_layer

Piece = tuple[gpd.GeoDataFrame, np.ndarray | None]  # trees, and in their order and CRS the crowns of a second layer


@dataclass(frozen=True)
class Found:
    ground: gpd.GeoDataFrame  # it has the CRS and the bounds of the trees
    pieces: Iterable[Piece]  # to be gone through once
    warnings: list[str] = field(default_factory=list)
    extent: Bounds | None = None  # of all trees in the file, where only some are read
    total: int | None = None  # their number, likewise

    @classmethod
    def whole(cls, trees: gpd.GeoDataFrame, crowns: np.ndarray | None = None, warnings: Iterable[str] = ()) -> "Found":
        return cls(trees, [(trees, crowns)], list(warnings))


def _crown_order(trees: gpd.GeoDataFrame, crowns: pd.DataFrame) -> np.ndarray | None:
    """The row of each tree's crown: by id, or else by position in the layer."""
    ours, theirs = column(trees, ID_COLUMNS), column(crowns, ID_COLUMNS)
    if ours is None or theirs is None or not (ours.is_unique and theirs.is_unique):
        return np.arange(len(trees)) if len(trees) == len(crowns) else None
    order = pd.Index(theirs).get_indexer(ours)
    return order if (order >= 0).all() else None


def read_found(path: PathLike, plots: gpd.GeoDataFrame, reach: float, *, prefer_crowns: bool) -> Found:
    """Trees farther than `reach` metres from `plots` may be left out."""
    if is_list(path):
        read = read_layers(path, allow_empty=True)
        return Found.whole(read.trees, None, [] if read.plots is not None else read.notes)
    if crs_of(plots) and (large := open_large_inventory(path, plots.geometry, reach)):
        ground = gpd.GeoDataFrame(geometry=[shapely.box(*large.extent)], crs=large.crs)
        return Found(ground, large.pieces(), [], large.extent, large.total)
    layer = pick_layer(path, "trees", "crowns")
    trees = read_layer(path, layer)
    second = next((name for name in layer_names(path) if name.lower() == "crowns" and name != layer), None)
    if second is None or not all_polygons((crowns := read_layer(path, second)).geometry.to_numpy()):
        return Found.whole(trees)
    if len(trees) == len(crowns) and (order := _crown_order(trees, crowns)) is not None:
        crowns = crowns.to_crs(trees.crs) if crs_of(trees) and crs_of(crowns) else crowns
        return Found.whole(trees, crowns.geometry.to_numpy()[order])
    used, table = (second, crowns) if prefer_crowns else (layer, trees)
    warning = f"{path}: the layers `{layer}` and `{second}` hold different trees; only `{used}` is scored."
    return Found.whole(table, None, [warning])
