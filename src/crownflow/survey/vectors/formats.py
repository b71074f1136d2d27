"""What single vector formats need beyond GDAL's defaults, and keeping a file from reaching outside itself."""

import gzip
import json
import re
import sqlite3
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from gzip import GzipFile
from pathlib import Path, PurePosixPath
from typing import IO, Any

import geopandas as gpd
import pandas as pd
import pyogrio

from crownflow.errors import SurveyError
from crownflow.files import PathLike, decode, log_stamp
from crownflow.survey.limits import DESCRIPTION, HEAD_BYTES, NO_NETWORK, check_archive
from crownflow.survey.source import PARQUET_SUFFIXES, VECTOR_SUFFIXES, visible

SQLITE = b"SQLite format 3\0"
# These begin with a zero byte or hold one early, at which GDAL's search for text stops.
_BINARY = re.compile(rb"\0\0\x27\x0a|fgb\x03fgb.{0,4}\0|\0\0\0.\x0a\x09OSMHeader", re.DOTALL)
_XML = re.compile(rb"opengis\.net/(gml|kml)|google\.com/kml|<osm\b")
_MAY_LINK = re.compile(rb"""["'](link|url)|\\u00[4-7]""", re.IGNORECASE)
_OWN_TABLES = re.compile(r"rtree|fts\d|virtual(spatialindex|elementary|knn2?)", re.IGNORECASE)
_REMEDY = "Open it in QGIS if you trust it, and export its features as a GeoPackage."

# Reading leaves no index beside a file, and fetches no schema.
pyogrio.set_gdal_config_options({"CPL_VSIL_GZIP_WRITE_PROPERTIES": False, "GML_DOWNLOAD_SCHEMA": False})
warnings.filterwarnings("ignore", "GFS file saving asked", RuntimeWarning)


# Keeping a vector file from reaching outside itself.
# GDAL picks a driver by content, whatever the name, and some drivers fetch URLs or open other files. pyogrio cannot
# limit the drivers, so a file gets to GDAL only if it is plainly one of the formats that hold their own data.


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


@contextmanager
def offline() -> Iterator[None]:
    """Only while Crownflow reads, since a program that calls it may want the network for its own files."""
    before = {name: pyogrio.get_gdal_config_option(name) for name in NO_NETWORK}
    pyogrio.set_gdal_config_options(NO_NETWORK)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(before)


def gdal_name(path: PathLike) -> str:
    """The name under which GDAL reads this very file and no other, and writes nothing beside it."""
    path = Path(path).absolute()
    return _checked_name(path, path.stat().st_mtime_ns, path.stat().st_size, log_stamp(path))


@lru_cache(maxsize=256)
def _checked_name(path: Path, *_version: object) -> str:
    suffix = path.suffix.lower()
    if suffix == ".zip":
        return _name_in_archive(path)
    if suffix == ".gz":
        with gzip.open(path) as packed:
            return driver_prefix(path, Path(path.stem).suffix.lower(), packed) + f"/vsigzip/{path}"
    if path.is_dir():
        if suffix != ".gdb" and not any(file.suffix.lower() == ".shp" for file in path.iterdir()):
            raise ValueError("it is a folder")
        return str(path)
    with path.open("rb") as file:
        if file.peek(len(SQLITE)).startswith(SQLITE):
            check_database(path, path)
        prefix = driver_prefix(path, suffix, file)
    if suffix == ".gml" and (schema := path.with_suffix(".xsd")).is_file():
        check_schema(path, schema.read_bytes())
    # pyogrio would cut the path at these marks, as if it were a URL. The GML driver would save a schema.
    return prefix + (f"/vsisubfile/0,{path}" if suffix == ".gml" or set("!;?") & set(str(path)) else str(path))


def _name_in_archive(path: Path) -> str:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        check_archive(path, [member.file_size for member in archive.infolist()])
        if len(set(archive.namelist())) < len(archive.namelist()):
            raise ValueError("it holds two files of one name")
        member, prefix = _member(path, archive.namelist()), ""
        for name in archive.namelist():
            if name.lower().endswith(".xsd"):
                check_schema(path, archive.read(name))
            if PurePosixPath(name) == member and not name.endswith("/"):
                prefix = driver_prefix(path, member.suffix.lower(), archive.open(name))
                if archive.open(name).read(len(SQLITE)) == SQLITE:
                    check_database(path, Path(archive.extract(name, folder)))
    return prefix + "/".join(["/vsizip", str(path), *member.parts])


def _member(archive: Path, names: list[str]) -> PurePosixPath:
    """The one vector file in an archive, or the one folder of Shapefiles, which are then its layers."""
    members = [PurePosixPath(name) for name in names if name.lower().endswith(VECTOR_SUFFIXES)]
    members = [member for member in members if all(map(visible, member.parts))]
    members = [member for member in members if member.suffix.lower() == ".shp"] or members
    if len(members) == 1:
        return members[0]
    if len({member.parent for member in members}) == 1 and members[0].suffix.lower() == ".shp":
        return members[0].parent
    raise SurveyError(
        f"{archive}: expected one vector file in this archive, but found {', '.join(map(str, members)) or 'none'}. "
        "Unpack it, and name the right file."
    )


def mend_code_page(table: pd.DataFrame, path: PathLike) -> bool:
    """A Shapefile without a `.cpg` arrives as Latin-1, whatever it holds. Returns whether its code page is a guess."""
    path = Path(path)
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as opened:
            names = " ".join(PurePosixPath(name).suffix.lower() for name in opened.namelist())
        if ".cpg" in names or ".shp" not in names:
            return False
    elif path.suffix.lower() != ".shp" or any(path.with_suffix(suffix).exists() for suffix in (".cpg", ".CPG")):
        return False
    columns = [name for name in table if pd.api.types.is_string_dtype(table[name].dtype)]
    values = {value for name in columns for value in table[name].dropna().unique()} | set(table.columns)
    texts = [value for value in values if isinstance(value, str) and not value.isascii()]
    with suppress(UnicodeError):  # then the table's own header named the code page, and GDAL has applied it
        joined, guessed = decode("\x1f".join(texts).encode("latin-1"))
        mended = dict(zip(texts, joined.split("\x1f")))
        for name in columns if mended else []:
            table[name] = table[name].map(lambda value: mended.get(value, value))
        table.columns = [mended.get(name, name) for name in table.columns]
        return guessed
    return False


def is_parquet(path: PathLike) -> bool:
    return str(path).lower().endswith(PARQUET_SUFFIXES)


def parquet_layers(path: PathLike) -> dict[str, str]:
    """The geometry column of each layer. Crownflow's own file has two."""
    import pyarrow.parquet as pq

    with Path(path).open("rb") as file:
        metadata = pq.read_schema(file).metadata or {}
    if b"geo" not in metadata:
        raise SurveyError(f"{path}: this is Parquet without geometry. Export it as GeoParquet or as CSV.")
    geo = json.loads(metadata[b"geo"])
    return {"trees": geo["primary_column"]} | ({"crowns": "crown"} if "crown" in geo["columns"] else {})


def read_parquet_layer(path: PathLike, layer: str) -> gpd.GeoDataFrame:
    table = _parquet(Path(path), Path(path).stat().st_mtime_ns)
    geometry = table[parquet_layers(path)[layer]]
    return gpd.GeoDataFrame(table.select_dtypes(exclude="geometry"), geometry=geometry.force_2d(), crs=geometry.crs)


@lru_cache(maxsize=2)
def _parquet(path: Path, version: int) -> gpd.GeoDataFrame:
    """A job asks for each of its tiles, and few files have an index."""
    with path.open("rb") as file:
        return gpd.read_parquet(file).reset_index(drop=True)
