"""Found and reference trees in one shape, whichever tool wrote them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from crownflow.geometry.boxes import touching_pairs
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.survey.vectors.annotations import all_polygons, centres
from crownflow.survey.vectors.tree_lists import crown_diameters, tree_heights

CHUNK = 20_000  # shapes that are objects at a time

ID_COLUMNS = ("tree_id", "treeid", "id")
SCORE_COLUMNS = ("score", "confidence")


def in_chunks(values: np.ndarray | pa.ChunkedArray) -> Iterator[tuple[int, np.ndarray]]:
    """Each with the row at which it starts. Without rows there is one empty chunk."""
    return ((start, np.asarray(values[start : start + CHUNK])) for start in range(0, max(len(values), 1), CHUNK))


@dataclass(frozen=True)
class Crowns:
    binary: pa.ChunkedArray
    boxes: np.ndarray
    area: np.ndarray

    @classmethod
    def join(cls, parts: list["Crowns"]) -> "Crowns":
        binary = pa.chunked_array([chunk for part in parts for chunk in part.binary.chunks], pa.binary())
        return cls(binary, np.vstack([part.boxes for part in parts]), np.concatenate([part.area for part in parts]))

    @classmethod
    def of(cls, shapes: np.ndarray) -> "Crowns":
        # Arrow's own pool would not reuse the memory that shapes have left.
        pool = pa.system_memory_pool()
        chunks = [pa.array(shapely.to_wkb(chunk), pa.binary(), memory_pool=pool) for _, chunk in in_chunks(shapes)]
        return cls(pa.chunked_array(chunks), shapely.bounds(shapes), shapely.area(shapes))

    def shapes(self, rows: np.ndarray) -> np.ndarray:
        return shapely.from_wkb(np.asarray(self.binary.take(rows)))

    def holding(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the crowns and of the (point, 2) positions, for each point in a crown or on its edge."""
        crown, point = touching_pairs(self.boxes, np.hstack([xy, xy]))
        inside = np.zeros(len(crown), bool)
        for start, binary in in_chunks(self.binary):
            pairs = np.flatnonzero((crown >= start) & (crown < start + len(binary)))
            inside[pairs] = shapely.intersects_xy(shapely.from_wkb(binary)[crown[pairs] - start], xy[point[pairs]])
        return crown[inside], point[inside]

    def touching(self, areas: np.ndarray) -> np.ndarray:
        """The rows of the crowns that intersect any of the areas."""
        near = np.unique(touching_pairs(self.boxes, shapely.bounds(areas))[0])
        return near[np.unique(shapely.STRtree(areas).query(self.shapes(near), "intersects")[0])]


@dataclass(frozen=True)
class TreeMap:
    """One row a tree, in metres. Unknown numbers are NaN; `crowns` is None for a map of points."""

    xy: np.ndarray
    crowns: Crowns | None
    ids: np.ndarray
    height: np.ndarray
    diameter: np.ndarray
    score: np.ndarray
    extent: Bounds | None = None  # of the whole map, where this is a part of it
    height_note: str | None = None  # what had to be assumed

    def __len__(self) -> int:
        return len(self.xy)

    @property
    def bounds(self) -> Bounds:
        """Of the crowns, or else of the points, of a map that is not empty."""
        corners = self.xy if self.crowns is None else self.crowns.boxes.reshape(-1, 2)
        return Bounds(*corners.min(axis=0), *corners.max(axis=0))

    def with_boxes_only(self) -> "TreeMap":
        """Without the crowns' outlines, which take most of the memory."""
        return replace(self, crowns=self.crowns and replace(self.crowns, binary=pa.chunked_array([], pa.binary())))

    @classmethod
    def from_table(cls, table: gpd.GeoDataFrame, crowns: Crowns | None = None) -> "TreeMap":
        """From points or polygons, or from points with their crowns in the same order."""
        geometry = table.geometry.to_numpy()
        if crowns is None and all_polygons(geometry):
            crowns = Crowns.of(geometry)
        ids, (heights, note) = column(table, ID_COLUMNS), tree_heights(table)
        return cls(
            np.vstack([shapely.get_coordinates(centres(chunk)) for _, chunk in in_chunks(geometry)]),
            crowns,
            np.arange(1, len(table) + 1) if ids is None else ids.to_numpy(),
            heights,
            crown_diameters(table),
            _numbers(table, SCORE_COLUMNS),
            height_note=note,
        )

    @classmethod
    def join(cls, parts: list["TreeMap"]) -> "TreeMap":
        """Pieces of one table."""
        names = ("xy", "ids", "height", "diameter", "score")
        columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        crowns = [part.crowns for part in parts if part.crowns is not None]
        return replace(parts[0], crowns=Crowns.join(crowns) if crowns else None, **columns)

    @classmethod
    def from_trees(cls, trees: Trees) -> "TreeMap":
        xy, crowns = np.column_stack([trees.x, trees.y]), Crowns.of(trees.polygons)
        return cls(xy, crowns, trees.tree_id, trees.height, trees.diameter, trees.score)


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
