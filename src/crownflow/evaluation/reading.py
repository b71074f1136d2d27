"""Reading the trees that are to be scored and their reference, whichever tool wrote them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import pyogrio.raw
import shapely

from crownflow.evaluation.tables import ID_COLUMNS, TreeMap, column, in_chunks
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import HALO
from crownflow.inventory.columns import ATTRIBUTES, batch_of
from crownflow.inventory.table import Ids, Trees
from crownflow.survey.crs import horizontal_unit
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import Annotations, all_polygons, crs_of, is_list, read_layer, read_layers
from crownflow.survey.vectors.formats import gdal_name
from crownflow.survey.vectors.reading import layer_names, pick_layer, read_table

MANY_TREES = 50_000  # fewer are read whole
CELL = 250  # metres; the ground near a reference is rounded out to such squares
OVERHANG = 0.5  # metres beyond its plot, which a crown that was cut at the edge never reaches
COLUMNS = ["tree_id", "height_m", "crown_diameter_m", "score"]

Piece = tuple[gpd.GeoDataFrame, np.ndarray | None]  # trees, and in their order and CRS the crowns of a second layer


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
            table = read_table(self.path, "trees", keep_empty=True, columns=[*COLUMNS, "origin"], fids=trees)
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


@dataclass(frozen=True)
class Detections:
    """A run's trees before any correction, in the files of its batches."""

    files: Sequence[PathLike]
    frame: Frame
    ids: Ids

    def __str__(self) -> str:
        return "The detected trees"

    def near(self, plots: gpd.GeoDataFrame, reach: float) -> Found:
        """Trees farther than `reach` metres from `plots` may be left out."""
        frame, schema, area = self.frame, pa.schema({name: ATTRIBUTES[name] for name in COLUMNS}), None
        if crs := crs_of(plots):
            areas = frame.geometries_from(crs, plots.geometry.to_numpy())
            area = _surroundings(areas, reach + HALO, CELL) if np.isfinite(shapely.bounds(areas)).all() else None
            shapely.prepare(area)
        parts, boxes, total = [Trees.empty()], [], 0
        for trees in filter(len, map(Trees.load, self.files)):
            boxes.append(Bounds(*trees.boxes[:, :2].min(axis=0), *trees.boxes[:, 2:].max(axis=0)))
            parts.append(trees[shapely.intersects_xy(area, trees.x, trees.y)] if area else trees)
            total += len(trees)

        def piece(trees: Trees) -> Piece:
            values, points = batch_of(trees, schema, 1, "", self.ids).to_pandas(), shapely.points(trees.x, trees.y)
            table = gpd.GeoDataFrame(values, geometry=frame.geometries_out(points), crs=frame.crs)
            return table, frame.geometries_out(trees.polygons)

        extent = Bounds.around(boxes).scale(1 / frame.unit) if boxes else None
        ground = gpd.GeoDataFrame(geometry=[shapely.box(*extent)] if extent else [], crs=frame.crs)
        return Found(ground, map(piece, [part for part in parts if len(part)] or parts[:1]), [], extent, total)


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


@dataclass(frozen=True)
class Reference:
    trees: TreeMap
    plots: np.ndarray  # without `has_plots`, the hull of the trees
    has_plots: bool
    members: list[np.ndarray]  # the rows of each plot's trees
    plot_names: np.ndarray
    frame: Frame
    warnings: tuple[str, ...]
    by_centre: bool = False  # whether crowns are drawn whole, and belong to the plot that holds their centre

    @classmethod
    def of(cls, mapped: Annotations) -> "Reference":
        plots = np.array([_hull(mapped.trees.geometry.to_numpy())]) if mapped.plots is None else mapped.plots
        names = np.array(range(1, len(plots) + 1) if mapped.plot_names is None else mapped.plot_names).astype(str)
        trees, has_plots = TreeMap.from_table(mapped.trees), mapped.plots is not None
        members, by_centre = mapped.plot_members(), False
        if has_plots and trees.crowns and not mapped.names_plots():
            edges = shapely.bounds(plots) + np.array([-1, -1, 1, 1]) * OVERHANG
            boxes = (trees.crowns.boxes[rows] for rows in members)
            by_centre = mapped.is_checked or any(
                ((b[:, :2] < e[:2]) | (b[:, 2:] > e[2:])).any() for b, e in zip(boxes, edges)
            )
        return cls(trees, plots, has_plots, members, names, mapped.frame, mapped.warnings, by_centre)


def _hull(shapes: np.ndarray) -> shapely.Geometry:
    hulls = []
    for _, chunk in in_chunks(shapes):
        corners = shapely.get_coordinates(chunk)
        # A line holds the corners without making an object of each; it needs two.
        hulls.append(shapely.convex_hull(shapely.linestrings(np.vstack([corners, corners[:1]]))))
    return shapely.convex_hull(shapely.geometrycollections(hulls))
