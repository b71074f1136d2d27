"""Found and reference trees in one shape, whichever tool wrote them."""

import re
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.survey.vectors.annotations import all_polygons, centres

ID_COLUMNS = ("tree_id", "treeid", "id")
HEIGHT_COLUMNS = ("height_m", "height", "z")
DIAMETER_COLUMNS = ("crown_diameter_m", "crown_diameter")
SCORE_COLUMNS = ("score", "confidence")


@dataclass(frozen=True)
class TreeMap:
    """One row a tree, in metres. Unknown numbers are NaN; `crowns` is None for a map of points."""

    points: np.ndarray
    crowns: np.ndarray | None
    ids: np.ndarray
    height: np.ndarray
    diameter: np.ndarray
    score: np.ndarray
    extent: Bounds | None = None  # of the whole map, where this is a part of it

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def from_table(cls, table: gpd.GeoDataFrame, crowns: np.ndarray | None = None) -> "TreeMap":
        """From points or polygons, or from points with their crowns in the same order."""
        geometry = table.geometry.to_numpy()
        if crowns is None and all_polygons(geometry):
            crowns = geometry
        ids = column(table, ID_COLUMNS)
        return cls(
            centres(geometry),
            crowns,
            np.arange(1, len(table) + 1) if ids is None else ids.to_numpy(),
            _positive(_numbers(table, HEIGHT_COLUMNS)),
            _positive(_numbers(table, DIAMETER_COLUMNS)),
            _numbers(table, SCORE_COLUMNS),
        )

    @classmethod
    def from_trees(cls, trees: Trees) -> "TreeMap":
        points = shapely.points(trees.x, trees.y)
        return cls(points, trees.polygons, trees.tree_id, trees.height, trees.diameter, trees.score)


def column(table: gpd.GeoDataFrame, names: tuple[str, ...]) -> pd.Series | None:
    """The first of the named columns, in any letter case. `Height (m)` is `height_m`."""
    present = {re.sub(r"\W+", "_", str(name).lower()).strip("_"): name for name in table.columns}
    return next((table[present[name]] for name in names if name in present), None)


def _numbers(table: gpd.GeoDataFrame, names: tuple[str, ...]) -> np.ndarray:
    values = column(table, names)
    if values is None:
        return np.full(len(table), np.nan)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _positive(values: np.ndarray) -> np.ndarray:
    """Inventories write 0 or -9999 for a size that nobody measured."""
    return np.where(values > 0, values, np.nan)
