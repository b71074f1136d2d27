"""Columns that the user has filled, in the corrections or in an earlier inventory. They keep their own types."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from crownflow.files import PathLike
from crownflow.inventory.columns import ATTRIBUTES, OPTIONAL, ORIGINS
from crownflow.inventory.geopackage import free_names

KEY = "_key"  # the id by which a table's rows belong to trees
OURS = ATTRIBUTES | OPTIONAL
RESERVED = ("crown", "origin", "x", "y", "longitude", "latitude", KEY)  # the inventory and its exports need these names


def read_arrow(path: PathLike) -> pa.Table:
    with pa.OSFile(str(path)) as file:
        return pa.ipc.open_file(file).read_all()


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _as_type(values: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    """None if they are not of that kind. Numbers may have been typed as text, and with a decimal comma."""
    if _is_text(values.type) and not _is_text(kind):
        text = pc.replace_substring(pc.utf8_trim_whitespace(values), ",", ".")
        values = pc.if_else(pc.equal(text, ""), None, text)
    try:
        # A GIS or pandas makes floats of whole numbers, once a cell is empty.
        return values.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def numbers_in(table: pa.Table, name: str) -> np.ndarray:
    """The column of that name in any letter case, with NaN for whatever is no number."""
    values = next((table[own] for own in table.schema.names if own.lower() == name), None)
    for kind in (pa.float64(), pa.bool_()) if values is not None else ():
        if (typed := _as_type(values, kind)) is not None:
            return typed.cast(pa.float64()).to_numpy()
    return np.full(len(table), np.nan)


def _blank_as_null(values: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_floating(values.type):
        return pc.if_else(pc.is_finite(values), values, None)
    return pc.if_else(pc.equal(values, ""), None, values).cast(pa.string()) if _is_text(values.type) else values


def conformed(table: pa.Table, notes: list[str]) -> pa.Table:
    """A column with one of our names gets our type. One that cannot, or whose name is needed, gets a suffix."""
    columns, unfit = {}, set[str]()
    for name, values in zip(table.schema.names, map(_blank_as_null, table.columns)):
        if name.lower() == "origin" and {*values.drop_null().unique().to_pylist()} <= {*ORIGINS}:
            continue  # copied from an inventory
        typed = _as_type(values, OURS[name.lower()]) if name.lower() in OURS else None
        if name.lower() in OURS and typed is None:
            unfit.add(name.lower())
            notes.append(f"The column `{name}` holds values of another kind than ours, so it becomes `{name}_input`.")
        columns[name if typed is None else name.lower()] = values if typed is None else typed
    names = free_names(columns, [*RESERVED, *unfit])
    return pa.table(dict(zip(names, columns.values()))) if columns else table.select([])


class UserColumns:
    """A table with a KEY, whose filled cells take the place of the inventory's."""

    def __init__(self, table: pa.Table) -> None:
        table = table.sort_by(KEY).combine_chunks()
        self._keys, self._table = table[KEY].to_numpy(), table.drop_columns(KEY)

    def added_to(self, attributes: dict[str, pa.DataType]) -> dict[str, pa.DataType]:
        """A column that two tables hold in different types becomes one that takes both."""
        attributes, spelt = dict(attributes), {name.lower(): name for name in attributes}
        for field in self._table.schema:
            name = spelt.get(field.name.lower(), field.name)
            kinds = {attributes.get(name, field.type), field.type}
            if len(kinds) == 1:
                attributes[name] = field.type
            elif all(map(pa.types.is_integer, kinds)):
                attributes[name] = pa.int64()
            else:
                are_numbers = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
                attributes[name] = pa.float64() if are_numbers else pa.string()
        return attributes

    def filled_into(self, batch: pa.RecordBatch, keys: np.ndarray) -> pa.RecordBatch:
        if not len(self._keys):
            return batch
        rows = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        given = self._table.take(pa.array(rows, mask=self._keys[rows] != keys))
        values = {name.lower(): column.combine_chunks() for name, column in zip(given.schema.names, given.columns)}
        columns = [
            pc.coalesce(values[name].cast(own.type, safe=False), own) if name in values else own
            for name, own in zip(map(str.lower, batch.schema.names), batch.columns)
        ]
        return pa.record_batch(columns, schema=batch.schema)


def without(table: pa.Table, names: Iterable[str]) -> pa.Table:
    unwanted = {name.lower() for name in names}
    return table.drop_columns([name for name in table.schema.names if name.lower() in unwanted])


def rows_of(table: pa.Table, rows: np.ndarray) -> pa.Table:
    """Arrow's `take` forgets how many rows a table without columns has."""
    return table.take(rows) if table.num_columns else pa.table({KEY: rows}).select([])
