"""The CRS of a LAS file, from its WKT and GeoKey records."""

import math
import struct
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np

from crownflow.survey.crs import crs_name, geocentric_crs, split_crs
from crownflow.survey.frame import is_local, transformer
from crownflow.survey.lidar.layout import PROJECTION_USERS, Layout

GEOKEY_RECORDS = {34735: (3, 2), 34736: (12, 8), 34737: (2, 1)}  # record id to TIFF type and item size
WKT_RECORD = 2112
VERTICAL_UNITS_KEY = 4099
UNIT_CODES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}
SAME_PLACE = 10  # CRS units; realisations of one datum differ by less


class Stated(NamedTuple):
    crs: str | None
    z_units: list[float]  # more than one where the records disagree
    notes: list[str]
    geocentric: str | None = None


@cache
def _geokeys_as_wkt(*contents: bytes) -> str | None:
    """Let GDAL read the GeoKeys from a one-pixel TIFF: laspy understands only plain EPSG codes."""
    import rasterio

    records = dict(zip(GEOKEY_RECORDS, contents))
    keys = np.frombuffer(records[34735][: len(records[34735]) // 8 * 8], "<u2").reshape(-1, 4)
    keys = np.vstack([keys[:1], keys[1:][keys[1:, 0] > 0]])
    keys[0, 3] = len(keys) - 1
    records = records | {34735: keys.tobytes()}
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 278: 1, 279: 1}
    entries = [struct.pack("<HHII", tag, 4, 1, value) for tag, value in image.items()]
    payload = b"\0" * 8
    for tag, content in sorted(records.items()):
        kind, size = GEOKEY_RECORDS[tag]
        content = content.replace(b"\0", b"|") + b"\0" * 8 if kind == 2 else content
        if len(content) > 4:
            entries.append(struct.pack("<HHII", tag, kind, len(content) // size, 8 + len(payload)))
            payload += content + b"\0" * (len(content) % 2)
    tiff = b"II*\0" + struct.pack("<I", 8 + len(payload)) + payload
    tiff += struct.pack("<H", len(entries)) + b"".join(entries) + b"\0" * 4
    with warnings.catch_warnings(action="ignore"), rasterio.Env(GTIFF_REPORT_COMPD_CS="YES"):
        with rasterio.MemoryFile(tiff) as file, file.open() as raster:
            return raster.crs.to_wkt() if raster.crs else None


@cache
def _from_geokeys(directory: bytes, doubles: bytes, texts: bytes) -> tuple[str | None, float | None]:
    values = {key[0]: key[3] for key in struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8]) if key[0]}
    if not values:
        return None, None
    crs, z_unit = split_crs(_geokeys_as_wkt(directory, doubles, texts))
    # Writers name a vertical CRS in metres for its datum, and put the true unit in a key of its own.
    return crs, UNIT_CODES.get(values.get(VERTICAL_UNITS_KEY, 0), z_unit)


def _agree(first: str, second: str, xy: np.ndarray) -> bool:
    return first == second or math.dist(xy, transformer(first, second).transform(*xy)) < SAME_PLACE


def stated_crs(layout: Layout) -> Stated:
    """An empty record counts as none. Where two disagree, the WKT wins only if the header says that it should."""
    records = layout.records
    wkts = [records[user, WKT_RECORD] for user in PROJECTION_USERS if (user, WKT_RECORD) in records]
    texts = [wkt.split(b"\0")[0].decode("utf-8", "replace") for wkt in wkts]
    answers = list(map(split_crs, texts))
    wkt, wkt_unit = next((answer for answer in answers if answer[0]), answers[0] if answers else (None, None))
    geokeys = [records.get((PROJECTION_USERS[0], number), b"") for number in GEOKEY_RECORDS]
    keys, keys_unit = _from_geokeys(*geokeys)
    if not (wkt or keys):
        texts += [_geokeys_as_wkt(*geokeys) or ""] if len(geokeys[0]) >= 16 else []
        if geocentric := next(filter(None, map(geocentric_crs, texts)), None):
            return Stated(None, [], [], geocentric)
    if wkt and keys and (is_local(wkt) or is_local(keys)):  # GDAL calls GeoKeys local when it cannot follow them
        wkt, keys = (keys if is_local(wkt) else wkt), None
    z_units = [unit for unit in (wkt_unit, keys_unit) if unit]
    if z_units and math.isclose(z_units[0], z_units[-1], rel_tol=1e-4):
        z_units = z_units[:1]
    if wkt and keys and not _agree(wkt, keys, layout.sample[0, :2]):
        conflict = f"Its WKT says {crs_name(wkt)} and its GeoKeys say {crs_name(keys)}."
        if layout.prefers_wkt:
            return Stated(wkt, z_units, [f"{conflict} The WKT was used, as the header asks."])
        return Stated(None, z_units, [f"{conflict} Neither was trusted."])
    return Stated(wkt or keys, z_units, ["Its CRS record is not understood."] if wkts and not (wkt or keys) else [])
