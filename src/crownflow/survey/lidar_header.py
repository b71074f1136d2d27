"""Headers of LAS, LAZ and COPC files, checked against a sample of their points."""

import struct
import warnings
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from crownflow.errors import SurveyError
from crownflow.survey.crs import split_crs
from crownflow.survey.grid import Bounds
from crownflow.survey.points import damaged_lidar, open_lidar
from crownflow.survey.source import Header

GEOKEY_RECORDS = {34735: (3, 2), 34736: (12, 8), 34737: (2, 1)}  # record id to TIFF type and item size
WKT_RECORD = 2112
VERTICAL_UNITS_KEY = 4099
UNIT_CODES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}
SAMPLE_POINTS = 2000


def _geokeys_as_wkt(records: dict[int, bytes]) -> str | None:
    """Let GDAL read the GeoKeys from a one-pixel TIFF: laspy understands only plain EPSG codes."""
    import rasterio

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


def stated_crs(header: Any) -> tuple[str | None, float | None]:
    """The horizontal CRS and the vertical unit. WKT wins over GeoKeys; an empty record counts as none."""
    records = [vlr for vlr in [*header.vlrs, *(header.evlrs or [])] if vlr.user_id in ("LASF_Projection", "liblas")]
    records.sort(key=lambda vlr: vlr.user_id != "LASF_Projection")
    wkts = [vlr.record_data_bytes().decode("utf-8", "replace") for vlr in records if vlr.record_id == WKT_RECORD]
    answers = [split_crs(wkt) for wkt in wkts]
    geokeys = {vlr.record_id: bytes(vlr.record_data_bytes()) for vlr in records if vlr.record_id in GEOKEY_RECORDS}
    if len(directory := geokeys.get(34735, b"")) >= 16:
        values = {key[0]: key[3] for key in struct.iter_unpack("<4H", directory[: len(directory) // 8 * 8])}
        answers.append((None, UNIT_CODES.get(values.get(VERTICAL_UNITS_KEY, 0))))
        answers.append(split_crs(_geokeys_as_wkt(geokeys)))
    return next((crs for crs, _ in answers if crs), None), next((unit for _, unit in answers if unit), None)


def read_lidar_header(path: Path) -> Header:
    with damaged_lidar(path), open_lidar(path) as reader:
        header, count = reader.header, reader.header.point_count
        if count == 0:
            return Header(None)
        # The last points prove that the file is whole, before any job starts.
        reader.seek(max(0, count - SAMPLE_POINTS))
        if len(reader.read_points(SAMPLE_POINTS)) < min(count, SAMPLE_POINTS):
            raise laspy.LaspyException("it has fewer points than its header says")
    bounds = Bounds(*map(float, (*header.mins[:2], *header.maxs[:2])))
    if not np.isfinite(bounds).all():
        raise SurveyError(f"{path}: its header has no valid bounds. Export the file again.")
    crs, z_unit = stated_crs(header)
    return Header(bounds, crs, z_unit, count=int(count))
