"""An inventory that was written before: which of today's trees it holds, and what the user noted of them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely

from crownflow.errors import SurveyError, warn
from crownflow.geometry.grid import Bounds
from crownflow.geometry.matching import Pairs, closest_first, mutually_nearest
from crownflow.inventory.geopackage import write_layer
from crownflow.inventory.table import Trees
from crownflow.inventory.user_columns import KEY, OURS, UserColumns, conformed, without
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import crs_of, place
from crownflow.survey.vectors.formats import gdal_name
from crownflow.survey.vectors.reading import damaged, layer_names, read_table, read_values

RETIRED = "retired"  # the layer of the crowns whose ids no tree has at present
MIN_IOU = {"crowns": 0.25, RETIRED: 0.5}
MAX_SHIFT, MIN_VOTES = 3.0, 10  # metres, and the trees that must show a shift
FELLED_SHARE, FELLED_DROP = 0.5, 3.0  # of the height, and metres: a tree that is so much lower is another one
SPARE = 2**52  # no position gives an id from here on
FEW_KEPT, MANY_TREES = 0.4, 30


@dataclass(frozen=True)
class Previous:
    path: Path
    frame: Frame

    @cached_property
    def layers(self) -> list[str]:
        """Those that hold ids. It raises a SurveyError for a file that is no inventory."""
        layers = [name for name in ("trees", "crowns", RETIRED) if name in layer_names(self.path)]
        with damaged(self.path):
            infos = [pyogrio.read_info(gdal_name(self.path), layer) for layer in layers]
        if "crowns" not in layers or not all("tree_id" in info["fields"] and info["crs"] for info in infos):
            raise SurveyError(
                f"{self.path}: it is no inventory, which has a layer `crowns` with a CRS and a column `tree_id`. "
                "Set `previous` to a results folder or its trees.gpkg."
            )
        return layers

    def _values(self, layer: str, columns: list[str] | None = None) -> pa.Table:
        """Of the first row with each id, as the KEY."""
        table = conformed(read_values(self.path, layer, columns), [])
        if "tree_id" not in table.schema.names:
            raise SurveyError(f"{self.path}: `tree_id` in `{layer}` holds other values than whole numbers. Mend them.")
        ids = table["tree_id"].fill_null(-1).to_numpy()
        return table.rename_columns({"tree_id": KEY}).filter((ids >= 0) & ~pd.Index(ids).duplicated())

    def ids(self) -> np.ndarray:
        return np.unique(np.concatenate([self._values(layer, ["tree_id"])[KEY].to_numpy() for layer in self.layers]))

    def user_columns(self, ours: Iterable[str]) -> list[UserColumns]:
        """By `tree_id`. A value in `trees` counts before one in `crowns`."""
        tables, ours = [], {*OURS, *ours} - {"tree_id", "origin"}
        for layer in self.layers[::-1]:
            with damaged(self.path):
                names = pyogrio.read_info(gdal_name(self.path), layer)["fields"]
            tables.append(without(self._values(layer, [name for name in names if name not in ours]), ours))
        return [UserColumns(table) for table in tables if table.num_columns > 1]

    def _crowns(self, layer: str, **selection: object) -> pd.DataFrame:
        table = read_table(self.path, layer, columns=["tree_id", "height_m"], **selection)  # type: ignore[arg-type]
        table = place(table, self.frame, self.path, crs_of(table)).dropna(subset="tree_id")
        return table.reindex(columns=["tree_id", "height_m", "geometry"]).astype(
            {"tree_id": "int64", "height_m": float}
        )

    def crowns_near(self, layer: str, trees: Trees) -> pd.DataFrame:
        with damaged(self.path):
            crs = pyogrio.read_info(gdal_name(self.path), layer)["crs"]
        boxes = trees.boxes
        reach = Bounds(*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)).buffer(MAX_SHIFT)
        return self._crowns(layer, mask=shapely.box(*self.frame.bounds_in(crs, reach)))

    def write_retired(
        self, draft: Path, present: np.ndarray, fields: dict[str, pa.DataType], values: list[UserColumns]
    ) -> None:
        """The crowns whose ids are not `present`, with the user's columns, so that neither is lost or given anew."""
        parts = []
        for layer in (name for name in self.layers if name != "trees"):
            with damaged(self.path):
                ids = pyogrio.read_dataframe(
                    gdal_name(self.path), layer, columns=["tree_id"], read_geometry=False, fid_as_index=True
                )["tree_id"]
            if len(gone := ids.index[~ids.isin(present)]):
                parts.append(self._crowns(layer, fids=gone.to_numpy()))
        gone = (
            pd.concat(parts).drop_duplicates("tree_id")
            if parts
            else pd.DataFrame(columns=["tree_id", "height_m", "geometry"])
        )
        ids, shapes = gone["tree_id"].to_numpy(np.int64), self.frame.geometries_out(gone["geometry"].to_numpy())
        columns = {"tree_id": pa.array(ids), "height_m": pa.array(gone["height_m"].to_numpy(float), from_pandas=True)}
        columns |= {name: pa.nulls(len(ids), kind) for name, kind in fields.items()}
        batch = pa.record_batch(columns | {"geometry": pa.array(shapely.to_wkb(shapes), pa.binary())})
        for table in values:
            batch = table.filled_into(batch, ids)
        write_layer(draft, RETIRED, pa.Table.from_batches([batch]).to_reader(), "geometry", "Unknown", self.frame.crs)


def has_lasting_ids(path: Path) -> bool:
    """Whether it is an inventory that was written with `previous`."""
    with suppress(SurveyError):
        return RETIRED in layer_names(path)
    return False


def _shift(now: np.ndarray, then: np.ndarray) -> np.ndarray:
    """Metres east and north by which the crowns of two surveys lie apart."""
    here, there = (shapely.get_coordinates(shapely.centroid(crowns)) for crowns in (now, then))
    pairs = mutually_nearest(here, there)
    offsets = (here[pairs.found] - there[pairs.reference])[pairs.misfit < MAX_SHIFT]
    return np.median(offsets, axis=0) if len(offsets) >= MIN_VOTES else np.zeros(2)


def _candidates(trees: Trees, previous: Previous) -> Iterator[Pairs]:
    """Pairs of an id by position and an earlier id. Any present crown comes before any retired one."""
    now, shift = trees.polygons, None
    for rank, layer in enumerate(name for name in MIN_IOU if name in previous.layers):
        earlier = previous.crowns_near(layer, trees)
        then = earlier["geometry"].to_numpy()
        shift = _shift(now, then) if shift is None else shift
        then = shapely.transform(then, shift.__add__)
        i, j = shapely.STRtree(then).query(now, "intersects")
        shared = shapely.area(shapely.intersection(now[i], then[j]))
        iou, before = shared / (trees.area[i] + shapely.area(then)[j] - shared), earlier["height_m"].to_numpy()[j]
        felled = trees.height[i] < np.minimum(FELLED_SHARE * before, before - FELLED_DROP)
        pairs = Pairs(trees.tree_id[i], earlier["tree_id"].to_numpy()[j], rank + 1 - iou)
        yield pairs[(iou >= MIN_IOU[layer]) & ~felled]


def lasting_ids(
    batches: Iterable[Trees], previous: Previous | None, named: Pairs
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each tree's id by position, the id that it gets, and how many have theirs from `previous`.

    `named` pairs ids by position with those that the corrections give. They come first.
    """
    parts, positions = [named], [np.empty(0, np.int64)]
    for trees in filter(len, batches):
        positions.append(trees.tree_id)
        parts += _candidates(trees, previous) if previous else []
    position = np.sort(np.concatenate(positions))
    pairs = closest_first(Pairs(*map(np.concatenate, zip(*((p.found, p.reference, p.misfit) for p in parts)))))
    pairs = pairs[np.isin(pairs.found, position)]  # a drawn tree may have been left out
    earlier = previous.ids() if previous else np.empty(0, np.int64)
    used, ids = np.union1d(earlier, named.reference), position.copy()
    clashes = np.isin(position, used) & ~np.isin(position, pairs.found)
    ids[clashes] = max(SPARE, used.max(initial=0) + 1) + np.arange(clashes.sum())
    ids[np.searchsorted(position, pairs.found)] = pairs.reference
    kept = int(np.isin(ids, earlier).sum())
    if previous and min(len(ids), len(earlier)) >= MANY_TREES and kept < FEW_KEPT * min(len(ids), len(earlier)):
        warn(
            f"Only {kept:,} of the {len(ids):,} trees are in this earlier inventory, so the others have new ids. Check "
            f"that it is of the same ground, and lies within {MAX_SHIFT:g} m of this survey.",
            [previous.path],
        )
    return position, ids, kept
