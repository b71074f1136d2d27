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


def corners_of(crowns: pa.Array) -> np.ndarray:
    """The inverse of `polygons`, for arrays that it wrote."""
    if not len(crowns):
        return np.empty((0, 0, 2))
    _, offsets, data = crowns.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[crowns.offset, crowns.offset + len(crowns)]]
    rows = np.frombuffer(data, np.uint8)[start:end].reshape(len(crowns), -1)
    return np.ascontiguousarray(rows[:, 13:-16]).view("<f8").reshape(len(crowns), -1, 2)
