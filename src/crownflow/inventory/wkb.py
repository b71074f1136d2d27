"""Points and crowns as well-known binary, without an object for each.

Through shapely's, the steps that wait for all tiles take about twice as long, and they set the pace on many cores.
"""

import numpy as np
import pyarrow as pa

from crownflow.geometry.outlines import Outlines

LITTLE_ENDIAN, POINT, POLYGON = 1, 1, 3
_START = [("order", "u1"), ("kind", "<u4")]
_POINT = np.dtype([*_START, ("xy", "<f8", (2,))])
_POLYGON_HEADER = np.dtype([*_START, ("rings", "<u4"), ("length", "<u4")])
_CORNER_BYTES = 16


def _binary(data: np.ndarray, offsets: np.ndarray) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data.view("u1"))]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def _bytes_of(geometries: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `_binary`, for one or more rows."""
    _, offsets, data = geometries.buffers()
    offsets = np.frombuffer(offsets, np.int32)[geometries.offset : geometries.offset + len(geometries) + 1]
    return np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]


def _in_corners(counts: np.ndarray) -> np.ndarray:
    """For each byte of polygons with so many corners, whether it is of a corner: not a header, nor a ring's closure."""
    lengths = np.tile([_POLYGON_HEADER.itemsize, 0, _CORNER_BYTES], (len(counts), 1))
    lengths[:, 1] = counts * _CORNER_BYTES
    return np.repeat(np.tile([False, True, False], len(counts)), lengths.ravel())


def points(xy: np.ndarray) -> pa.Array:
    """From (point, 2) coordinates."""
    records = np.empty(len(xy), _POINT)
    records["order"], records["kind"], records["xy"] = LITTLE_ENDIAN, POINT, xy
    return _binary(records, np.arange(len(xy) + 1) * _POINT.itemsize)


def polygons(outlines: Outlines) -> pa.Array:
    corners, counts = np.ascontiguousarray(outlines.corners, "<f8"), outlines.counts
    frames = np.empty(len(outlines), [*_POLYGON_HEADER.descr, ("closure", "<f8", (2,))])
    frames["order"], frames["kind"], frames["rings"], frames["length"] = LITTLE_ENDIAN, POLYGON, 1, counts + 1
    frames["closure"] = corners[outlines.starts[:-1]]
    in_corners = _in_corners(counts)
    data = np.empty(len(in_corners), np.uint8)
    data[in_corners], data[~in_corners] = corners.ravel().view("u1"), frames.view("u1")
    return _binary(data, outlines.starts * _CORNER_BYTES + np.arange(len(outlines) + 1) * frames.itemsize)


def xy_of(geometries: pa.Array) -> np.ndarray:
    """The inverse of `points`, for one or more rows that it wrote."""
    return _bytes_of(geometries)[0].view(_POINT)["xy"].copy()
