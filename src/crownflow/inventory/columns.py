"""The inventory's columns, and tree tables as Arrow batches of them."""

import numpy as np
import pyarrow as pa

from crownflow.inventory import wkb
from crownflow.inventory.table import Trees

ATTRIBUTES = {
    "tree_id": pa.int64(),
    "height_m": pa.float64(),
    "crown_diameter_m": pa.float64(),
    "crown_area_m2": pa.float64(),
    "score": pa.float64(),
    "detector": pa.string(),
    "street": pa.bool_(),
    "row_id": pa.int64(),
    "species": pa.string(),
    **dict.fromkeys(("dbh_cm", "dbh_low_cm", "dbh_high_cm", "biomass_kg", "carbon_kg"), pa.float64()),
    "stem_equation": pa.string(),
    "crown_base_m": pa.float64(),
    "crown_volume_m3": pa.float64(),
    "in_register": pa.bool_(),
    "dead_probability": pa.float64(),
}
GEOMETRIES = {"geometry": pa.binary(), "crown": pa.binary()}
UNKNOWN = {"street": -1, "row_id": -1, "in_register": -1}
DECIMALS = 3  # millimetres, so that a table shows 12.3 and not 12.300000190734863


def type_of(values: np.ndarray) -> pa.DataType:
    """The type under which a detector's own column is stored."""
    return {"b": pa.bool_(), "i": pa.int64(), "u": pa.int64(), "f": pa.float64()}.get(values.dtype.kind, pa.string())


def _column(name: str, values: np.ndarray, kind: pa.DataType) -> pa.Array:
    if values.dtype.kind == "f":
        unknown = ~np.isfinite(values)
    elif values.dtype.kind == "U":
        unknown = values == ""
    else:
        unknown = values == UNKNOWN[name] if name in UNKNOWN else None
    return pa.array(values, mask=unknown).cast(kind)


def batch_of(trees: Trees, schema: pa.Schema, unit: float, detector: str) -> pa.RecordBatch:
    """The columns that `schema` names. Geometries are in the CRS's unit of `unit` metres; measures stay in metres."""
    area = trees.area
    values = trees.extra | {
        "tree_id": trees.tree_id,
        "height_m": trees.height.astype(np.float64).round(DECIMALS),
        "crown_diameter_m": (2 * np.sqrt(area / np.pi)).round(DECIMALS),
        "crown_area_m2": area.round(DECIMALS),
        "score": trees.score,
    }

    def column(field: pa.Field) -> pa.Array:
        if field.name == "geometry":
            return wkb.points(np.column_stack([trees.x, trees.y]) / unit)
        if field.name == "crown":
            return wkb.polygons(trees.on_map.scaled(1 / unit))
        if field.name in values:
            return _column(field.name, values[field.name], field.type)
        return pa.repeat(detector, len(trees)) if field.name == "detector" else pa.nulls(len(trees), field.type)

    return pa.record_batch([column(field) for field in schema], schema=schema)
