"""Points and crowns as well-known binary. Rows of equal length need no geometry library and no loop."""

import numpy as np
import pyarrow as pa

LITTLE_ENDIAN, POINT, POLYGON = 1, 1, 3
_START = [("order", "u1"), ("kind", "<u4")]


def _binary(records: np.ndarray) -> pa.Array:
    offsets = np.arange(len(records) + 1, dtype=np.int32) * np.int32(records.itemsize)
    return pa.Array.from_buffers(
        pa.binary(), len(records), [None, pa.py_buffer(offsets), pa.py_buffer(records.view("u1"))]
    )


def points(xy: np.ndarray) -> pa.Array:
    """From (point, 2) coordinates."""
    records = np.empty(len(xy), [*_START, ("xy", "<f8", (2,))])
    records["order"], records["kind"], records["xy"] = LITTLE_ENDIAN, POINT, xy
    return _binary(records)


def polygons(corners: np.ndarray) -> pa.Array:
    """From (polygon, corner, 2) coordinates of open rings."""
    length = corners.shape[1] + 1
    records = np.empty(len(corners), [*_START, ("rings", "<u4"), ("length", "<u4"), ("xy", "<f8", (length, 2))])
    records["order"], records["kind"], records["rings"], records["length"] = LITTLE_ENDIAN, POLYGON, 1, length
    records["xy"][:, :-1], records["xy"][:, -1] = corners, corners[:, 0]
    return _binary(records)


def _coordinates(geometries: pa.Array, header: int) -> np.ndarray:
    _, offsets, data = geometries.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[geometries.offset, geometries.offset + len(geometries)]]
    rows = np.frombuffer(data, np.uint8)[start:end].reshape(len(geometries), -1)
    return rows[:, header:].copy().view("<f8").reshape(len(geometries), -1, 2)


def xy_of(geometries: pa.Array) -> np.ndarray:
    """The inverse of `points`, for one or more rows that it wrote."""
    return _coordinates(geometries, header=5)[:, 0]


def corners_of(geometries: pa.Array) -> np.ndarray:
    """The inverse of `polygons`, for one or more rows that it wrote."""
    return _coordinates(geometries, header=13)[:, :-1]
