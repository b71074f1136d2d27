"""Keeping a vector file from reaching outside itself.

GDAL picks a driver by content, whatever the name, and some drivers fetch URLs or open other files. pyogrio cannot
limit the drivers, so a file gets to GDAL only if it is plainly one of the formats that hold their own data.
"""

import json
import re
import sqlite3
from contextlib import closing
from gzip import GzipFile
from pathlib import Path
from typing import IO, Any

from crownflow.errors import SurveyError
from crownflow.survey.offline import DESCRIPTION, HEAD_BYTES

SQLITE = b"SQLite format 3\0"
# These begin with a zero byte or hold one early, at which GDAL's search for text stops.
_BINARY = re.compile(rb"\0\0\x27\x0a|fgb\x03fgb.{0,4}\0|\0\0\0.\x0a\x09OSMHeader", re.DOTALL)
_XML = re.compile(rb"opengis\.net/(gml|kml)|google\.com/kml|<osm\b")
_MAY_LINK = re.compile(rb"""["'](link|url)|\\u00[4-7]""", re.IGNORECASE)
_OWN_TABLES = re.compile(r"rtree|fts\d|virtual(spatialindex|elementary|knn2?)", re.IGNORECASE)
_REMEDY = "Open it in QGIS if you trust it, and export its features as a GeoPackage."


def _refuse(path: Path, cause: str) -> None:
    raise SurveyError(f"{path}: {cause}, and a file may not reach outside itself. {_REMEDY}")


def _check_json(path: Path, content: bytes) -> None:
    def check(pairs: list[tuple[str, Any]]) -> bool:
        """Whether this object is a link. Nothing else is kept of it."""
        if any(name.lower().split("\0")[0] == "crs" and value is True for name, value in pairs):
            _refuse(path, "its CRS is a link")
        types = (str(value).lower() for name, value in pairs if name.lower().split("\0")[0] == "type")
        return any(text.startswith(("link", "url")) for text in types)

    if _MAY_LINK.search(content):
        text, decoder = content.decode("utf-8-sig", "replace"), json.JSONDecoder(object_pairs_hook=check, strict=False)
        end, opening = 0, re.compile(r"[^\s\x1e]")
        while start := opening.search(text, end):  # a sequence holds many objects
            end = decoder.raw_decode(text, start.start())[1]


def _json_driver(head: bytes) -> str:
    if re.search(rb'"type"\s*:\s*"Topology"', head):
        return "TopoJSON:"
    if re.search(rb'"esriGeometry|"fieldAliases"', head):
        return "ESRIJSON:"
    return "GeoJSONSeq:" if re.search(rb"^\x1e|\}\s*\n\{", head) else "GeoJSON:"


def check_database(path: Path, file: Path) -> None:
    """SQLite's virtual tables can stand for other files and services. `file` is `path`, or its unpacked copy."""
    logged = file.with_name(f"{file.name}-wal").exists()  # by a program that has it open; it may change the schema
    with closing(sqlite3.connect(f"{file.as_uri()}?{'mode=ro' if logged else 'immutable=1'}", uri=True)) as database:
        database.text_factory = lambda text: text.decode("utf-8", "replace")
        for name, sql in database.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table'"):
            if re.search(r"\bvirtual\b", sql or "", re.IGNORECASE):
                modules = re.findall(r"\busing\b\s*(\S\w*)", sql, re.IGNORECASE)
                if not all(map(_OWN_TABLES.fullmatch, modules)):
                    _refuse(path, f"its table `{name}` stands for another data source")


def check_schema(path: Path, schema: bytes) -> None:
    """Of the .xsd beside a GML file, whose includes GDAL follows."""
    for include in re.findall(rb"<(?:\w+:)?include\b[^>]*", schema, re.IGNORECASE):
        if re.search(rb"[/\\&]", include.rstrip(b"/")):
            _refuse(path, "the .xsd beside it includes a schema from elsewhere")


def driver_prefix(path: Path, suffix: str, file: IO[bytes] | GzipFile) -> str:
    """What to put before the name to fix the driver, for formats whose first bytes do not. Refuses all others."""
    head = file.read(HEAD_BYTES)
    if head.startswith(SQLITE) or _BINARY.match(head):
        return ""
    if suffix in (".csv", ".tsv"):
        return "CSV:"
    if head.removeprefix(b"\xef\xbb\xbf").lstrip(b" \t\r\n\x1e").startswith(b"{"):
        _check_json(path, head + file.read())
        return _json_driver(head)
    if DESCRIPTION.search(head):
        _refuse(path, "it only describes data that lies elsewhere")
    if not (suffix in (".gml", ".kml", ".osm") and _XML.search(head)):
        raise ValueError("it is in none of the formats that Crownflow reads")
    return ""
