"""The structure of a LAS or LAZ file, checked against its size without decoding a point.

The decoders trust every count and length that they read, and would allocate gigabytes for a wrong one.
"""

import os
import struct
from dataclasses import dataclass
from typing import BinaryIO

import lazrs
import numpy as np

from crownflow.survey.limits import MAX_POINTS, check_count

LASZIP = ("laszip encoded", 22204)
PROJECTION_USERS = ("LASF_Projection", "liblas")
MAX_HEADER_BYTES = 64 << 20
MAX_RECORD_BYTES = 1 << 20  # of a CRS
MAX_CHUNKS = 4 << 20
SAMPLE_POINTS = 16
Records = dict[tuple[str, int], bytes]


@dataclass(frozen=True)
class Layout:
    count: int
    records: Records  # those about the CRS, and LASzip's, by user and number
    prefers_wkt: bool
    scales: np.ndarray
    bounds: tuple[float, float, float, float]  # as the header claims
    sample: np.ndarray  # (point, 2) coordinates from all over the file


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _unpack(file: BinaryIO, offset: int, form: str) -> tuple:
    file.seek(offset)
    content = file.read(struct.calcsize(form))
    _require(len(content) == struct.calcsize(form), "it ends too early")
    return struct.unpack(form, content)


def _records(file: BinaryIO, start: int, end: int, count: int, form: str) -> Records:
    found: Records = {}
    size = struct.calcsize(form)
    _require(count <= 100_000 and start + count * size <= end, "its records do not fit in it")
    for _ in range(count):
        name, number, length = _unpack(file, start, form)
        start += size + length
        _require(start <= end, "its records do not fit in it")
        key = name.split(b"\0")[0].decode("ascii", "replace"), number
        wanted = (key == LASZIP or key[0] in PROJECTION_USERS) and length <= MAX_RECORD_BYTES
        if wanted and (content := file.read(length)).strip(b"\0 '\""):
            found.setdefault(key, content)
    return found


def _chunk_starts(file: BinaryIO, start: int, size: int, count: int, laszip: bytes) -> list[int]:
    """Each chunk of a LAZ file begins with one point that is not compressed."""
    if laszip[0] == 1:  # the first LASzip wrote one stream, without a table
        return [start] if count else []
    (table,) = _unpack(file, start, "<q")
    if table == -1:  # written to a stream
        (table,) = _unpack(file, size - 8, "<q")
    _require(start + 8 <= table <= size - 8, "its table of chunks is missing")
    _require(_unpack(file, table, "<II")[1] <= min(MAX_CHUNKS, table - start), "its table of chunks is broken")
    file.seek(start)
    description = lazrs.LazVlr(laszip)
    chunks = np.array(lazrs.read_chunk_table(file, description), np.float64).reshape(-1, 2)
    points, lengths = chunks[chunks[:, 1] > description.item_size()].T
    _require(lengths.sum() <= table - start, "its table of chunks is broken")
    least = points.sum() if description.uses_variable_size_chunks() else points[1:].sum() + bool(len(points))
    _require(least <= count <= points.sum(), f"its header claims {count:,} points, which is not what it holds")
    return (
        (start + 8 + np.cumsum(chunks[:, 1]) - chunks[:, 1])[chunks[:, 1] > description.item_size()]
        .astype(int)
        .tolist()
    )


def read_layout(file: BinaryIO) -> Layout:
    """Raises ValueError with the fault."""
    size = os.fstat(file.fileno()).st_size
    signature, encoding, minor = _unpack(file, 0, "<4s2xH17xB")
    _require(signature == b"LASF", "it is not a LAS or LAZ file")
    header_size, start, vlrs, point_format, point_size, count = _unpack(file, 94, "<HIIBHI")
    *scaling, right, left, top, bottom = _unpack(file, 131, "<10d")
    scales, offsets = np.reshape(scaling, (2, 3))
    _require(bool(np.isfinite(scaling).all() and scales.all()), "its scales or offsets are not valid")
    _require(header_size <= start <= min(size, MAX_HEADER_BYTES) and point_size >= 20, "its header is not valid")
    records = _records(file, header_size, start, vlrs, "<2x16sHH32x")
    ends = [size, *(_unpack(file, 227, "<Q") if minor >= 3 and header_size >= 235 else ())]
    if minor >= 4:
        first, evlrs, count = _unpack(file, 235, "<QIQ")
        records = (_records(file, first, size, evlrs, "<2x16sHQ32x") if evlrs else {}) | records
        ends.append(first if evlrs else size)
    check_count(file.name, count, MAX_POINTS, "points")
    starts: list[int] | range
    if point_format & 0x80:
        _require(LASZIP in records, "its LASzip record is missing")
        starts = _chunk_starts(file, start, size, count, records[LASZIP]) if count or size > start + 64 else []
    else:
        held = (min(end for end in ends if end >= start) - start) // point_size
        # Some writers pad the file, but a count that was never filled in would lose points in silence.
        padding = 4096 // point_size if count else 0
        _require(0 <= held - count <= padding, f"its header claims {count:,} points, and it holds {held:,}")
        starts = range(start, start + count * point_size, point_size)
    sample = np.reshape([_unpack(file, at, "<ii") for at in starts[:: len(starts) // SAMPLE_POINTS + 1]], (-1, 2))
    bounds = left, bottom, right, top
    return Layout(count, records, minor >= 4 and bool(encoding & 16), scales, bounds, sample * scales[:2] + offsets[:2])
