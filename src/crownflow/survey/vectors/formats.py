"""What single vector formats need beyond GDAL's defaults: archives, code pages and GeoParquet."""

import gzip
import json
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

import geopandas as gpd
import pandas as pd
import pyogrio

from crownflow.errors import SurveyError
from crownflow.files import PathLike
from crownflow.survey.limits import check_archive
from crownflow.survey.offline import NO_NETWORK
from crownflow.survey.suffixes import PARQUET_SUFFIXES, VECTOR_SUFFIXES, visible
from crownflow.survey.vectors.containment import SQLITE, check_database, check_schema, driver_prefix
from crownflow.text import decode

# Reading leaves no index beside a file, and fetches no schema.
pyogrio.set_gdal_config_options({"CPL_VSIL_GZIP_WRITE_PROPERTIES": False, "GML_DOWNLOAD_SCHEMA": False})
warnings.filterwarnings("ignore", "GFS file saving asked", RuntimeWarning)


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
    return _checked_name(path, path.stat().st_mtime_ns, path.stat().st_size)


@lru_cache(maxsize=256)
def _checked_name(path: Path, *_version: int) -> str:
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
