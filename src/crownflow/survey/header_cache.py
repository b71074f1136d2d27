"""Headers of many files, read once. Every cluster job plans again, and must find them ready."""

import contextlib
from collections.abc import Sequence
from dataclasses import asdict
from fnmatch import fnmatch
from pathlib import Path

from crownflow.code_version import code_version
from crownflow.errors import SurveyError
from crownflow.files import log_stamp, read_json, write_json
from crownflow.survey.holes import SKIP_HINT, NoPositionError
from crownflow.survey.rasters.companions import companion_stamp
from crownflow.survey.source import VECTORS, Header, voc_files

SMALL_SURVEY_POINTS, SMALL_SURVEY_FILES = 2_000_000, 200  # decoded in a second or two
Headers = dict[tuple[str, Path], Header]


def _parts(path: Path) -> list[Path]:
    """The other files that make up a Shapefile, or a folder of labels."""
    if path.suffix.lower() == ".shp":
        suffixes = (".dbf", ".prj", ".cpg", ".DBF", ".PRJ", ".CPG")
        return [part for part in map(path.with_suffix, suffixes) if part.exists()]
    return voc_files(path) if path.is_dir() else []


def stamp(path: Path) -> str:
    try:
        status = path.stat()
    except OSError as error:
        raise SurveyError(f"{path}: cannot open it ({error.strerror}). Correct the path or the link.") from error
    own = f"{status.st_size}:{status.st_mtime_ns}{log_stamp(path)}{companion_stamp(path)}"
    return ":".join([own, *map(stamp, _parts(path))])


def _read_header(path: Path, kind: str, **how: bool) -> Header:
    # Imported here, so that a survey pays only for the readers that it needs.
    if kind == "lidar":
        from crownflow.survey.lidar.header import read_lidar_header

        return read_lidar_header(path, **how)
    if kind in VECTORS:
        from crownflow.survey.vectors.reading import read_vector_header

        return read_vector_header(path, kind)
    from crownflow.survey.rasters.header import read_raster_header

    return read_raster_header(path, kind)


def matches(path: Path, pattern: str) -> bool:
    """By the file's name or its whole path, either as a glob or letter for letter."""
    return any(text == pattern or fnmatch(text, pattern) for text in (path.name, str(path)))


def read_headers(
    files: dict[str, list[Path]], cache: Path | None, *, measure: Sequence[str] = (), skipped: list[str] | None = None
) -> Headers:
    """Headers by kind and path. All damaged files are named in one error, or in `skipped` if that is given.

    The points of a small survey, and of LiDAR files that match `measure`, are read to check their headers.
    """
    known: dict[str, dict] = {}
    with contextlib.suppress(OSError, ValueError):
        known = read_json(cache) if cache else {}
    headers: Headers = {}
    fresh, problems = {}, {}

    def read(kind: str, path: Path, **how: bool) -> None:
        try:
            key = f"{code_version(__name__)}:{kind}:{','.join(how)}:{stamp(path)}:{path}"
            fresh[key] = known.get(key) or asdict(_read_header(path, kind, **how))
            headers[kind, path] = Header(**fresh[key])
        except SurveyError as error:
            headers.pop((kind, path), None)
            problems[kind, path] = error

    asked = {path for path in files.get("lidar", []) if any(matches(path, pattern) for pattern in measure)}
    for kind, paths in files.items():
        for path in paths:
            read(kind, path, **({"asked": True} if kind == "lidar" and path in asked else {}))
    counts = {path: header.count for (kind, path), header in headers.items() if kind == "lidar"}
    if sum(counts.values()) <= SMALL_SURVEY_POINTS and len(counts) <= SMALL_SURVEY_FILES:
        for path in counts.keys() - asked:
            read("lidar", path, measure=True)
    if cache and fresh.keys() != known.keys():
        write_json(cache, fresh, indent=None)
    messages = [str(problems[key]) for key in sorted(problems)]
    if skipped is not None:
        skipped += messages
    elif messages:
        sound = all(isinstance(problem, NoPositionError) for problem in problems.values())
        raise SurveyError("\n".join(messages if sound else [*messages, SKIP_HINT]))
    return headers
