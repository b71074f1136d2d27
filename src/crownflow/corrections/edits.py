"""Telling what the user has edited in trees.gpkg."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from crownflow.corrections.reading import private_copy
from crownflow.errors import SurveyError
from crownflow.inventory.columns import GEOMETRIES
from crownflow.inventory.exports.stream import open_inventory
from crownflow.inventory.user_columns import OURS, conformed, numbers_in, without
from crownflow.survey.crs import horizontal_unit
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import centres, crs_of
from crownflow.survey.vectors.reading import layer_names, read_table, read_values

SAME = 0.002  # metres, within which a shape has not changed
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

    @property
    def clears_old_crown(self) -> bool:
        """Whether the detection would otherwise stay."""
        if self.old_crown is None or self.kind == "given new values":
            return False
        return self.deleted or self.crown is None or not self.crown.contains(self.old_point)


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


def _note_changes(name: str, before: State, after: Layer, edits: dict[object, Edit], unit: float) -> np.ndarray:
    """Adds what one layer tells of the old trees to `edits`. Returns its rows that are new."""
    old, ids = before[name], before[name].ids.tolist()

    def shapes_in(layer: str, fallback: np.ndarray) -> np.ndarray:
        by_id = dict(zip(before[layer].ids.tolist(), before[layer].shapes)) if layer in before else {}
        return np.array([by_id.get(each, own) if each >= 0 else own for each, own in zip(ids, fallback)], object)

    points = shapes_in("trees", centres(old.shapes))
    crowns = shapes_in("crowns", old.shapes if name == "crowns" else np.full(len(ids), None))
    partner = _partners(old, after, points)
    rows = np.flatnonzero(partner >= 0)
    is_moved = shapely.hausdorff_distance(old.shapes[rows], after.shapes[partner[rows]]) > SAME / unit
    moved, changed = {*rows[is_moved].tolist()}, _changed_values(old, after, rows, partner[rows])
    for row in sorted({*np.flatnonzero(partner < 0).tolist(), *moved, *changed}):
        edit = edits.setdefault(ids[row] if ids[row] >= 0 else (name, row), Edit(ids[row], points[row], crowns[row]))
        edit.deleted |= bool(partner[row] < 0)
        edit.values |= changed.get(row, {})
        if row in moved and name == "trees":
            edit.point = after.shapes[partner[row]]
        elif row in moved:
            edit.crown = after.shapes[partner[row]]
    return np.setdiff1d(np.arange(len(after.shapes)), partner)


def edits_between(before: State, after: State, crs: str) -> list[Edit]:
    """A tree is deleted by deleting its point or its crown. A new point in a new crown is one tree."""
    edits: dict[object, Edit] = {}
    added: dict[str, list[tuple[shapely.Geometry, Values]]] = {"crowns": [], "trees": []}  # values in the last count
    for name in (name for name in added if name in before and name in after):
        new_rows = _note_changes(name, before, after[name], edits, horizontal_unit(crs) or 1.0)
        added[name] = _added(after[name], new_rows, before[name])
    crowns = [Edit(crown=shape, values=values) for shape, values in added["crowns"]]
    index, alone = shapely.STRtree([edit.crown for edit in crowns]), []
    for point, values in added["trees"]:
        if holder := next((crowns[i] for i in index.query(point, "within") if crowns[i].point is None), None):
            holder.point, holder.values = point, holder.values | values
        else:
            alone.append(Edit(point=point, values=values))
    return [*edits.values(), *crowns, *alone]


def bystanders(edits: list[Edit], before: State) -> list[Edit]:
    """Trees that the user left alone, but that her corrections would take. They become drawn points, and so stay."""
    if before.keys() != {"trees", "crowns"}:
        return []
    points, crowns = before["trees"], before["crowns"]
    drawn = [edit.point for edit in edits if edit.crown is None and not edit.deleted]
    cleared = [edit.old_crown for edit in edits if edit.clears_old_crown]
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
