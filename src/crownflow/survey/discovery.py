"""Finding the files of a survey."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.survey.source import KINDS, VECTORS

POINT_SUFFIXES = (".las", ".laz", ".copc")
RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".jp2", ".asc", ".img", ".png", ".jpg", ".jpeg", ".bsq", ".bil", ".bip")
VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".sqlite", ".fgb", ".gml", ".zip")
OSM_SUFFIXES = (".osm", ".pbf", ".osm.gz")


def _suffixes(kind: str) -> tuple[str, ...]:
    if kind == "roads":
        return VECTOR_SUFFIXES + OSM_SUFFIXES
    return (
        POINT_SUFFIXES if kind == "lidar" else VECTOR_SUFFIXES if kind in (*VECTORS, "reference") else RASTER_SUFFIXES
    )


def _visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX", "~$"))


def _files_under(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    found, seen = [], set()
    for parent, children, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        children[:] = [c for c in children if _visible(c) and os.path.realpath(Path(parent, c)) not in seen]
        found += [Path(parent, name) for name in names if _visible(name) and name.lower().endswith(suffixes)]
    return found


def _expand(paths: Iterable[Path], kind: str) -> list[Path]:
    files = [file for path in paths for file in (_files_under(path, _suffixes(kind)) if path.is_dir() else [path])]
    return sorted({os.path.realpath(file): file for file in sorted(files, reverse=True)}.values())


def _given(kind: str, patterns: list[str]) -> list[Path]:
    files = []
    for pattern in patterns:
        if Path(pattern).exists():
            matches = [Path(pattern)]
        else:
            globbed = map(Path, glob.glob(pattern, recursive=True))  # noqa: PTH207
            matches = [path for path in globbed if path.name.lower().endswith(_suffixes(kind))]
        if not (found := _expand(matches, kind)):
            raise SurveyError(f"inputs.{kind}: no {kind} file matches {pattern}. Correct the path or the pattern.")
        files += found
    return _expand(files, kind)


def named_in(folder: Path, kind: str) -> list[Path]:
    """The files in `folder/kind/` and `folder/kind.*`, in any letter case."""
    entries = [
        entry
        for entry in (folder.iterdir() if folder.is_dir() else [])
        if entry.name.lower().split(".")[0] == kind and (entry.is_dir() or entry.name.lower().endswith(_suffixes(kind)))
    ]
    return _expand(entries, kind)


def _loose(data: Path) -> dict[str, list[Path]]:
    """One file, or a folder without the usual layout: point clouds can only be LiDAR."""
    if data.is_dir():
        return {"lidar": _expand([data], "lidar")}
    if data.name.lower().endswith(POINT_SUFFIXES):
        return {"lidar": [data]}
    if data.name.lower().endswith(RASTER_SUFFIXES):
        from crownflow.survey.raster_header import open_raster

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
    files |= {kind: _given(kind, patterns) for kind, patterns in inputs.items()}
    files = {kind: found for kind, found in files.items() if found}
    if not files.keys() & {"lidar", "chm", "dsm", "imagery"}:
        raise SurveyError(
            f"{data or 'inputs'}: found no LiDAR, height raster or imagery. Put LAS or LAZ files in lidar/, "
            "orthophotos in imagery/, or height rasters in chm/ or dsm/."
        )
    return files
