"""Headers of many files, read once. Every cluster job plans again, and must find them ready."""

import contextlib
from dataclasses import asdict
from pathlib import Path

from crownflow import __version__
from crownflow.errors import SurveyError
from crownflow.files import read_json, write_json
from crownflow.survey.source import VECTORS, Header


def stamp(path: Path) -> str:
    try:
        status = path.stat()
    except OSError as error:
        raise SurveyError(f"{path}: cannot open it ({error.strerror}). Correct the path or the link.") from error
    return f"{status.st_size}:{status.st_mtime_ns}"


def _read_header(path: Path, kind: str) -> Header:
    # Imported here, so that a survey pays only for the readers that it needs.
    if kind == "lidar":
        from crownflow.survey.lidar_header import read_lidar_header

        return read_lidar_header(path)
    if kind in VECTORS:
        from crownflow.survey.vectors import read_vector_header

        return read_vector_header(path, kind)
    from crownflow.survey.raster_header import read_raster_header

    return read_raster_header(path)


def read_headers(files: dict[str, list[Path]], cache: Path | None) -> dict[tuple[str, Path], Header]:
    """Headers by kind and path. All damaged files are named in one error."""
    known: dict[str, dict] = {}
    with contextlib.suppress(OSError, ValueError):
        known = read_json(cache) if cache else {}
    headers, fresh, problems = {}, {}, []
    for kind, paths in files.items():
        for path in paths:
            try:
                key = f"{__version__}:{kind}:{stamp(path)}:{path}"
                fresh[key] = known.get(key) or asdict(_read_header(path, kind))
                headers[kind, path] = Header(**fresh[key])
            except SurveyError as error:
                problems.append(str(error))
    if problems:
        raise SurveyError("\n".join(problems))
    if cache and fresh.keys() != known.keys():
        write_json(cache, fresh, indent=None)
    return headers
