"""What the name of a file says of its format."""

import re
from pathlib import Path

from crownflow.survey.source import HEIGHT_RASTERS, VECTORS

POINT_SUFFIXES = (".las", ".laz", ".copc")
RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".jp2", ".asc", ".img", ".png", ".jpg", ".jpeg", ".bsq", ".bil", ".bip")
TEXT_SUFFIXES = (".xyz", ".asc", ".txt", ".csv", ".grd")  # may hold heights
ARCHIVE_SUFFIXES = (".zip", *(f"{suffix}.gz" for suffix in (*POINT_SUFFIXES, ".tif", ".tiff", *TEXT_SUFFIXES)))
SURVEY_SUFFIXES = (*POINT_SUFFIXES, *RASTER_SUFFIXES, ".xyz", *ARCHIVE_SUFFIXES)
PARQUET_SUFFIXES = (".parquet", ".geoparquet")
VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".sqlite", ".fgb", ".gml", ".zip", *PARQUET_SUFFIXES)
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
TABLE_SUFFIXES = (".csv", ".tsv", ".gpx", *WORKBOOK_SUFFIXES)
OSM_SUFFIXES = (".osm", ".pbf", ".osm.gz")
# Formats that surveys come in and that are not read, with what to do about them.
FOREIGN_CLOUDS = (".e57", ".ply", ".pts", ".ptx", ".pcd", ".zlas", ".bpf", ".rcp")
FOREIGN = {
    FOREIGN_CLOUDS: "Export it as LAZ.",
    (".ecw", ".sid", ".h5", ".hdf", ".nc", ".adf", ".flt", ".dem", ".hgt", ".ntf", ".mbtiles"): "Export it as GeoTIFF.",
    (".7z", ".rar", ".tar", ".tgz", ".tar.gz", ".bz2", ".xz"): "Unpack it.",
}
_SIDECAR = re.compile(r"\.(aux|shp|gpkg|csv|tiff?|jp2|png|jpe?g)\.xml$", re.IGNORECASE)


def suffixes_of(kind: str) -> tuple[str, ...]:
    if kind == "roads":
        return VECTOR_SUFFIXES + OSM_SUFFIXES
    if kind == "reference":
        return (*VECTOR_SUFFIXES, *TABLE_SUFFIXES, ".xml")
    if kind in VECTORS:
        return VECTOR_SUFFIXES
    texts = TEXT_SUFFIXES if kind in ("lidar", *HEIGHT_RASTERS) else ()
    return (*(POINT_SUFFIXES if kind == "lidar" else RASTER_SUFFIXES), *texts, *ARCHIVE_SUFFIXES)


def visible(name: str) -> bool:
    """Not what systems, editors and GIS programs leave beside the data."""
    return not (name.startswith((".", "__MACOSX", "~$", "@eaDir", "$RECYCLE")) or _SIDECAR.search(name))


def ends(path: Path, suffixes: tuple[str, ...]) -> bool:
    return visible(path.name) and path.name.lower().endswith(suffixes)


def bare_name(path: Path) -> str:
    """What the same data is called in any format."""
    return re.sub(r"(\.copc)?\.\w+(\.gz)?$", "", path.name.lower())


def voc_files(path: Path) -> list[Path]:
    return sorted(file for file in path.iterdir() if ends(file, (".xml",))) if path.is_dir() else [path]
