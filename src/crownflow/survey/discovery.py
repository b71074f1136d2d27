"""Finding the files of a survey."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.survey.rasters.companions import without_vrt_members
from crownflow.survey.source import KINDS, VECTORS

POINT_SUFFIXES = (".las", ".laz", ".copc")
RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".jp2", ".asc", ".img", ".png", ".jpg", ".jpeg", ".bsq", ".bil", ".bip")
PARQUET_SUFFIXES = (".parquet", ".geoparquet")
VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".sqlite", ".fgb", ".gml", ".zip", *PARQUET_SUFFIXES)
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
TABLE_SUFFIXES = (".csv", ".tsv", ".gpx", *WORKBOOK_SUFFIXES)
OSM_SUFFIXES = (".osm", ".pbf", ".osm.gz")
_SIDECAR = re.compile(r"\.(aux|shp|gpkg|csv|tiff?|jp2|png|jpe?g)\.xml$", re.IGNORECASE)


def _suffixes(kind: str) -> tuple[str, ...]:
    if kind == "roads":
        return VECTOR_SUFFIXES + OSM_SUFFIXES
    if kind == "reference":
        return (*VECTOR_SUFFIXES, *TABLE_SUFFIXES, ".xml")
    return POINT_SUFFIXES if kind == "lidar" else VECTOR_SUFFIXES if kind in VECTORS else RASTER_SUFFIXES


def visible(name: str) -> bool:
    """Not what systems, editors and GIS programs leave beside the data."""
    return not (name.startswith((".", "__MACOSX", "~$", "@eaDir", "$RECYCLE")) or _SIDECAR.search(name))


def _wanted(name: str, suffixes: tuple[str, ...]) -> bool:
    return visible(name) and name.lower().endswith(suffixes)


def _unreadable(error: OSError) -> None:
    raise SurveyError(f"{error.filename}: cannot list this folder ({error.strerror}). Allow reading it, or move it.")


def _files_under(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    found, seen = [], set()
    for parent, children, names in os.walk(folder, onerror=_unreadable, followlinks=True):
        seen.add(os.path.realpath(parent))
        # A link back up would also lead into the survey's other layers.
        above = {str(path) for path in Path(parent).resolve().parents} | seen
        children[:] = [c for c in sorted(children) if visible(c) and os.path.realpath(Path(parent, c)) not in above]
        found += [Path(parent, name) for name in names if _wanted(name, suffixes)]
    return found


def voc_files(path: Path) -> list[Path]:
    return sorted(file for file in path.iterdir() if _wanted(file.name, (".xml",))) if path.is_dir() else [path]


def _expand(paths: Iterable[Path], kind: str) -> list[Path]:
    files = [file for path in paths for file in (_files_under(path, _suffixes(kind)) if path.is_dir() else [path])]
    return sorted({os.path.realpath(file): file for file in sorted(files, reverse=True)}.values())


def _glob(pattern: Path) -> list[Path]:
    """The folders that exist are taken as they are written, so `survey [2024]/*.laz` works."""
    root = next(parent for parent in pattern.parents if parent.is_dir())
    return [root / name for name in glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)]  # noqa: PTH207


def _given(kind: str, patterns: list[str]) -> list[Path]:
    files = []
    for pattern in patterns:
        if Path(pattern).exists():
            matches = [Path(pattern)]
        else:
            matches = [path for path in _glob(Path(pattern)) if _wanted(path.name, _suffixes(kind))]
        if not (found := _expand(matches, kind)):
            raise SurveyError(f"inputs.{kind}: no {kind} file matches {pattern}. Correct the path or the pattern.")
        files += found
    return _expand(files, kind)


def named_in(folder: Path, kind: str) -> list[Path]:
    """The files in `folder/kind/` and `folder/kind.*`, in any letter case."""
    entries = [
        entry
        for entry in (folder.iterdir() if folder.is_dir() else [])
        if (entry.name.lower() == kind and (entry.is_dir() or entry.is_symlink()))
        or (entry.name.lower().startswith(f"{kind}.") and _wanted(entry.name, _suffixes(kind)))
    ]
    return _expand(entries, kind)


def _loose(data: Path) -> dict[str, list[Path]]:
    """One file, or a folder without the usual layout: point clouds can only be LiDAR."""
    if data.is_dir():
        return {"lidar": _expand([data], "lidar")}
    if data.name.lower().endswith(POINT_SUFFIXES):
        return {"lidar": [data]}
    if data.name.lower().endswith(RASTER_SUFFIXES):
        from crownflow.survey.rasters.header import open_raster

        with open_raster(data) as raster:
            if raster.count >= 3:
                return {"imagery": [data]}
    raise SurveyError(
        f"{data}: cannot tell which layer this is. Put it in a survey folder under chm/, dsm/ or dtm/, "
        "or name it under `inputs` in the config."
    )


def find_files(data: Path | None, inputs: dict[str, list[str]]) -> dict[str, list[Path]]:
    """The files of each kind that the survey has. `inputs` replaces the folder's files of the same kind."""
    files: dict[str, list[Path]] = {}
    if data is not None:
        if not data.exists():
            raise SurveyError(f"{data}: no such folder. Set `data` to the survey's folder.")
        files = {kind: named_in(data, kind) for kind in KINDS}
        if not any(found for kind, found in files.items() if kind not in VECTORS) and not (data.is_dir() and inputs):
            files |= _loose(data)
        elif not files["lidar"]:
            files["lidar"] = _expand((file for file in data.iterdir() if _wanted(file.name, POINT_SUFFIXES)), "lidar")
    files |= {kind: _given(kind, patterns) for kind, patterns in inputs.items()}
    files = {kind: without_vrt_members(found) for kind, found in files.items() if found}
    for file in (file for found in files.values() for file in found if re.search("[\ud800-\udfff]", str(file))):
        raise SurveyError(f"{str(file)!a}: this name is in a legacy encoding, which GDAL cannot open. Rename it.")
    if not files.keys() & {"lidar", "chm", "dsm", "imagery"}:
        raise SurveyError(
            f"{data or 'inputs'}: found no LiDAR, height raster or imagery. Put LAS or LAZ files in lidar/, "
            "orthophotos in imagery/, or height rasters in chm/ or dsm/."
        )
    return files
