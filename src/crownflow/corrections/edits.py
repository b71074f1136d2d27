"""Turning edits to trees.gpkg into corrections."""

import sqlite3
import tempfile
from collections import Counter
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely

from crownflow.corrections.reading import OFFSETS, layers_in, private_copy, tree_points
from crownflow.errors import SurveyError
from crownflow.files import atomic, snapshot
from crownflow.inventory.columns import GEOMETRIES
from crownflow.inventory.exports.stream import open_inventory
from crownflow.inventory.geopackage import METADATA, VERSION
from crownflow.inventory.user_columns import OURS, conformed, numbers_in, rows_of, without
from crownflow.survey.crs import horizontal_unit
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import centres, crs_of
from crownflow.survey.vectors.reading import layer_names, read_table, read_values

SAME, NEAR = 0.002, 0.15  # metres: within which a shape has not changed, and a correction is that of a tree
MEASURED = ("crown_area_m2", "crown_diameter_m")  # a GIS may update these when a crown is redrawn
Values = dict[str, Any]


@dataclass(frozen=True)
class Layer:
    """Shapes are in the inventory's CRS."""

    shapes: np.ndarray
    values: pa.Table

    @property
    def ids(self) -> np.ndarray:
        return np.nan_to_num(numbers_in(self.values, "tree_id"), nan=-1).astype(np.int64)

    def row(self, index: int) -> Values:
        return self.values.slice(index, 1).to_pylist()[0]


State = dict[str, Layer]  # `trees` and `crowns`


def _read_layer(path: Path, layer: str, crs: str) -> Layer:
    table = read_table(path, layer, keep_empty=True, columns=[])
    shapes = Frame(crs).geometries_from(crs_of(table) or crs, table.geometry.to_numpy())
    shapes = shapes.copy()
    shapes[shapely.is_empty(shapes)] = None
    return Layer(shapes, read_values(path, layer))


def read_unedited(path: Path) -> tuple[State, str]:
    """With its CRS."""
    with open_inventory(path, plain=False) as inventory:
        table = pa.Table.from_batches(inventory.batches(), inventory.schema)
    values = conformed(without(table, GEOMETRIES), [])
    points, crowns = (shapely.from_wkb(table[name].to_numpy()) for name in GEOMETRIES)
    return {"trees": Layer(points, values), "crowns": Layer(crowns, values)}, inventory.crs


def read_edited(path: Path, crs: str) -> State:
    with private_copy(path) as copy:
        state: State = {name: _read_layer(copy, name, crs) for name in ("trees", "crowns") if name in layer_names(copy)}
    for name, layer in state.items():
        values = conformed(layer.values, [])
        if "tree_id" not in values.schema.names:
            raise SurveyError(
                f"{path}: `{name}` has lost its column `tree_id`, so its edits cannot be told. Restore it."
            )
        rows = np.flatnonzero(~shapely.is_missing(layer.shapes))
        state[name] = Layer(layer.shapes[rows], values.take(rows))
    return state


@dataclass
class Edit:
    """Of one tree. An added one has no `old_point`. `point` and `crown` are given only if they changed."""

    tree_id: int = -1
    old_point: shapely.Geometry | None = None
    old_crown: shapely.Geometry | None = None
    point: shapely.Geometry | None = None
    crown: shapely.Geometry | None = None
    deleted: bool = False
    values: Values = field(default_factory=dict)

    @property
    def kind(self) -> str:
        if self.deleted or (self.old_point is None):
            return "deleted" if self.deleted else "added"
        return "redrawn" if self.crown is not None else "moved" if self.point is not None else "given new values"


def _partners(before: Layer, after: Layer, points: np.ndarray) -> np.ndarray:
    """For each row before, the row after, or -1. Of copies with one id, that nearest to the old point is the tree."""
    ours, theirs = (
        pd.DataFrame({"name": np.where(layer.ids >= 0, layer.ids.astype(object), shapely.to_wkb(layer.shapes))})
        for layer in (before, after)
    )
    pairs = ours.reset_index().merge(theirs.reset_index(), on="name")
    row, other = pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()
    same = shapely.equals_exact(before.shapes[row], after.shapes[other], 0)
    order = np.lexsort((shapely.distance(points[row], after.shapes[other]), ~same))
    partner, used = np.full(len(before.shapes), -1), set()
    for one, another in zip(row[order].tolist(), other[order].tolist()):
        if partner[one] < 0 and another not in used:
            partner[one] = another
            used.add(another)
    return partner


def _changed_values(before: Layer, after: Layer, rows: np.ndarray, partners: np.ndarray) -> dict[int, Values]:
    changed: dict[int, Values] = {}
    for name in after.values.schema.names:
        old = before.values[name].take(rows).to_pylist() if name in before.values.schema.names else [None] * len(rows)
        for row, was, value in zip(rows.tolist(), old, after.values[name].take(partners).to_pylist()):
            if value != was:
                changed.setdefault(row, {})[name] = value
    return changed


def _added(layer: Layer, rows: np.ndarray, before: Layer) -> list[tuple[shapely.Geometry, Values]]:
    """A pasted or split feature brings its original's id and measures, which are not its own."""
    originals, ids, added = dict(zip(before.ids.tolist(), range(len(before.shapes)))), layer.ids, []
    for row in rows.tolist():
        original = before.row(originals[ids[row]]) if ids[row] >= 0 and ids[row] in originals else {}
        values = layer.row(row).items()
        added.append(
            (layer.shapes[row], {k: v for k, v in values if v is not None and not (k in OURS and v == original.get(k))})
        )
    return added


def edits_between(before: State, after: State, unit: float) -> list[Edit]:
    """A tree is deleted by deleting its point or its crown. A new point in a new crown is one tree."""
    edits: dict[Any, Edit] = {}
    added: dict[str, list[tuple[shapely.Geometry, Values]]] = {"trees": [], "crowns": []}
    shapes = {name: dict(zip(layer.ids.tolist(), layer.shapes)) for name, layer in before.items()}
    for name in [name for name in added if name in before and name in after][::-1]:  # values in `trees` win
        old, new, ids = before[name], after[name], before[name].ids
        known = [shapes.get("trees", {}).get(each) if each >= 0 else None for each in ids.tolist()]
        points = np.where(shapely.is_missing(known), centres(old.shapes), np.array(known, object))
        partner = _partners(old, new, points)
        rows = np.flatnonzero(partner >= 0)
        moved = set(
            rows[~(shapely.hausdorff_distance(old.shapes[rows], new.shapes[partner[rows]]) <= SAME / unit)].tolist()
        )
        changed = _changed_values(old, new, rows, partner[rows])
        for row in sorted({*np.flatnonzero(partner < 0).tolist(), *moved, *changed}):
            tree_id = int(ids[row])
            crown = (
                shapes.get("crowns", {}).get(tree_id) if tree_id >= 0 else old.shapes[row] if name == "crowns" else None
            )
            edit = edits.setdefault(tree_id if tree_id >= 0 else (name, row), Edit(tree_id, points[row], crown))
            edit.deleted |= bool(partner[row] < 0)
            edit.values |= changed.get(row, {})
            if row in moved:
                setattr(edit, "point" if name == "trees" else "crown", new.shapes[partner[row]])
        added[name] = _added(new, np.setdiff1d(np.arange(len(new.shapes)), partner), old)
    crowns = [Edit(crown=shape, values=values) for shape, values in added["crowns"]]
    index, alone = shapely.STRtree([edit.crown for edit in crowns]), []
    for point, values in added["trees"]:
        if holder := next((crowns[i] for i in index.query(point, "within") if crowns[i].point is None), None):
            holder.point, holder.values = point, holder.values | values
        else:
            alone.append(Edit(point=point, values=values))
    return [*edits.values(), *crowns, *alone]


def _bystanders(edits: list[Edit], before: State) -> list[Edit]:
    """Trees that the user left alone, but that her corrections would take. They become drawn points, and so stay."""
    if before.keys() != {"trees", "crowns"}:
        return []
    points, crowns = before["trees"], before["crowns"]
    drawn = [edit.point for edit in edits if edit.crown is None and not edit.deleted]
    cleared = [edit.old_crown for edit in edits if edit.kind in ("deleted", "moved", "redrawn")]
    taken = {
        *crowns.ids[shapely.STRtree(crowns.shapes).query(np.array(drawn, object), "intersects")[1]].tolist(),
        *points.ids[shapely.STRtree(points.shapes).query(np.array(cleared, object), "intersects")[1]].tolist(),
    } - {-1, *(edit.tree_id for edit in edits)}
    outlines = shapely.STRtree([edit.crown for edit in edits if not edit.deleted])
    return [
        Edit(tree_id, point)
        for tree_id, point in zip(points.ids.tolist(), points.shapes)
        if tree_id in taken and not len(outlines.query(point, "intersects"))
    ]


def _corrected(
    edit: Edit, shape: shapely.Geometry | None, values: Values, unit: float
) -> tuple[shapely.Geometry, Values]:
    """The tree's row in the corrections, from its `shape` and `values` there so far."""
    point = edit.old_point if edit.point is None else edit.point
    is_outlined = shape is not None and shape.area > 0 and shape.intersects(point)
    shape = edit.crown if edit.crown is not None else shape if is_outlined else point
    assert shape is not None
    changed = {name: value for name, value in edit.values.items() if edit.crown is None or name not in MEASURED}
    spelt = {name.lower(): name for name in values}
    new = ({"tree_id": edit.tree_id} if edit.tree_id >= 0 else {}) | changed
    if shape.area and point is not None and shape.contains(point):
        offset = shapely.get_coordinates(point) - shapely.get_coordinates(centres(np.array([shape])))
        new |= dict(zip(OFFSETS, (offset[0] * unit).round(4).tolist()))
    return shape, values | {spelt.get(name.lower(), name): value for name, value in new.items()}


def _table(rows: list[Values], types: dict[str, pa.DataType]) -> pa.Table:
    """A column keeps its type, unless a new value does not fit it."""
    columns = {}
    for name in dict.fromkeys([*types, *(name for row in rows for name in row)]):
        values = [row.get(name) for row in rows]
        has_fractions = (
            any(isinstance(value, float) for value in values) and name in types and pa.types.is_integer(types[name])
        )
        try:
            columns[name] = pa.array(values, pa.float64() if has_fractions else types.get(name))
        except (pa.ArrowException, OverflowError):
            columns[name] = pa.array([value if value is None else str(value) for value in values], pa.string())
    return pa.table({name: values for name, values in columns.items() if values.type != pa.null()})


class _File:
    """A draft of the corrections. The rows that are not edited stay as they are, in their layer's own CRS."""

    def __init__(self, draft: Path, crs: str) -> None:
        self._draft, self._crs, self._names = draft, crs, layers_in(draft) if draft.exists() else {}

    def read(self, layer: str) -> Layer:
        if layer not in self._names:
            return Layer(np.empty(0, object), pa.table({}))
        return _read_layer(self._draft, self._names[layer], self._crs)

    def change(
        self, layer: str, gone: set[int], new: list[tuple[shapely.Geometry, Values]], types: dict[str, pa.DataType]
    ) -> None:
        if not gone and not new:
            return
        old, shapes, crs = self.read(layer), list[shapely.Geometry](), self._crs
        if layer in self._names:
            table = pyogrio.read_dataframe(self._draft, self._names[layer], columns=[], on_invalid="fix")
            shapes, crs = list(table.geometry), crs_of(table) or crs
        stored = old.values.to_pylist()
        kept = [index for index in range(len(shapes)) if index not in gone]
        placed = Frame(crs).geometries_from(self._crs, np.array([shape for shape, _ in new], object))
        shapes, rows = (
            [*(shapes[index] for index in kept), *placed],
            [*(stored[index] for index in kept), *(v for _, v in new)],
        )
        used = {name for row in rows for name in row}
        table = _table(
            rows,
            {k: v for k, v in types.items() if k in used} | dict(zip(old.values.schema.names, old.values.schema.types)),
        )
        binary = pa.array(shapely.to_wkb(np.array(shapes, object)), pa.binary())
        pyogrio.write_arrow(
            pa.table(dict(zip(table.schema.names, table.columns)) | {"geom": binary}),
            self._draft,
            layer=self._names.get(layer, layer),
            driver="GPKG",
            geometry_name="geom",
            geometry_type="Unknown",
            crs=crs,
            layer_metadata=METADATA,
            dataset_options=VERSION,
        )


def _apply(edits: list[Edit], file: _File, types: dict[str, pa.DataType], unit: float) -> None:
    drawn = file.read("trees")
    rows = np.flatnonzero(
        ~shapely.is_missing(drawn.shapes) & (shapely.get_type_id(drawn.shapes) != shapely.GeometryType.MULTIPOINT)
    )
    rows = np.union1d(rows, np.flatnonzero(shapely.get_num_geometries(drawn.shapes) == 1))
    values = rows_of(drawn.values, rows)
    index = shapely.STRtree(shapely.points(tree_points(drawn.shapes[rows], values, unit)))
    by_id = dict(zip(drawn.ids.tolist(), range(len(drawn.shapes)))) | {-1: -1}
    gone, trees, not_trees = set[int](), [], list[tuple[shapely.Geometry, Values]]()
    for edit in edits:
        near = rows[index.query_nearest(edit.old_point, NEAR / unit)].tolist() if edit.old_point is not None else []
        row = next((each for each in [by_id.get(edit.tree_id, -1), *near] if each >= 0 and each not in gone), None)
        gone |= set() if row is None else {row}
        if edit.kind in ("deleted", "moved", "redrawn") and edit.old_crown is not None:
            is_replaced = edit.crown is not None and not edit.deleted and edit.crown.contains(edit.old_point)
            not_trees += [] if is_replaced else [(edit.old_crown, {})]
        if not edit.deleted:
            shape, stored = (None, {}) if row is None else (drawn.shapes[row], drawn.row(row))
            trees.append(_corrected(edit, shape, stored, unit))
    file.change("trees", gone, trees, types)
    file.change("not_trees", set(), not_trees, {})


def keep_edits(before: State, after: State, crs: str, corrections: Path) -> Counter[str]:
    """Adds the edits to the corrections, and counts them by kind.

    An existing file is changed in place and in one transaction, so that a GIS which has it open loses nothing.
    """
    unit = horizontal_unit(crs) or 1.0
    if not (edits := edits_between(before, after, unit)):
        return Counter()
    types = {field.name: field.type for layer in after.values() for field in layer.values.schema}
    with tempfile.TemporaryDirectory() as folder:
        with private_copy(corrections) if corrections.exists() else nullcontext(Path(folder, "new.gpkg")) as draft:
            _apply([*edits, *_bystanders(edits, before)], _File(draft, crs), types, unit)
            if corrections.exists():
                with closing(sqlite3.connect(draft)) as source, closing(sqlite3.connect(corrections)) as target:
                    source.backup(target)
            else:
                with atomic(corrections) as new:
                    snapshot(draft, new)
    cleared = sum(value is None and name in OURS for edit in edits for name, value in edit.values.items())
    return Counter(edit.kind for edit in edits) + Counter({"emptied": cleared})
