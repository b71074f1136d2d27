"""LiDAR files passed through the `pdal` command, and read in place of the survey's own."""

import subprocess
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from crownflow.errors import ConfigError, SurveyError
from crownflow.files import PathLike, atomic_folder, read_json, write_json
from crownflow.survey.frame import Frame
from crownflow.survey.lidar.layout import read_layout
from crownflow.survey.lidar.points import BOUNDS_TOLERANCE, damaged_lidar, read_chunks
from crownflow.survey.source import Source

COUNTS = "counts.json"  # of the points that are left of each file; null for a damaged one


def _run_pdal(source: Source, stages: list[dict[str, Any]], target: Path) -> subprocess.CompletedProcess[str]:
    # PDAL reads * and # in a path as patterns, so it sees only these plain names.
    link, pipeline = target.with_name("input.laz"), target.with_suffix(".json")
    reader, *filters, writer = stages
    write_json(pipeline, [reader | {"filename": link.name}, *filters, writer | {"filename": target.name}])
    link.symlink_to(source.path)
    try:
        command = ["pdal", "pipeline", pipeline.name]
        return subprocess.run(command, cwd=target.parent, capture_output=True, text=True, errors="replace")
    finally:
        link.unlink()


def _is_damaged(source: Source) -> bool:
    try:
        for _ in read_chunks(source.path):
            pass
    except SurveyError:
        return True
    return False


def checked_count(source: Source, frame: Frame, piped: Path) -> int:
    """The tiles were planned from the original, so the points must have stayed where they were."""
    with damaged_lidar(piped), piped.open("rb") as file:
        layout = read_layout(file)
    if layout.count and not source.strays:
        west, south, east, north = layout.bounds
        x, y = frame.points_from(source.crs, np.array([west, east]), np.array([south, north]))
        if not source.bounds.buffer(BOUNDS_TOLERANCE).holds(x, y).all():
            raise ConfigError(
                f"{source.path}: after `pdal_pipeline`, points lie outside the bounds of this file. Remove the stage "
                "that moves them; if there is none, name the file in `measure_lidar`."
            )
    return layout.count


def pipe_lidar(sources: list[Source], frame: Frame, stages: list[dict[str, Any]], folder: PathLike) -> None:
    counts: list[int | None] = []
    with atomic_folder(folder) as draft:
        for index, source in enumerate(sources):
            if source.geocentric:
                raise ConfigError(
                    f"{source.path}: its coordinates are geocentric, and PDAL's filters take z for a height. "
                    "Reproject the file, or leave out `pdal_pipeline`."
                )
            target = draft / f"{index}.laz"
            # PDAL may pass damage on in a sound file. Left alone, it is reported or skipped like any other.
            if _is_damaged(source):
                counts.append(None)
                continue
            done = _run_pdal(source, stages, target)
            print(source.path, done.stdout, done.stderr, sep="\n")
            if done.returncode < 0:
                raise ConfigError(
                    f"{source.path}: PDAL was killed by signal {-done.returncode}, perhaps for lack of memory. "
                    "Run with fewer cores, or split the file."
                )
            if done.returncode:
                cause = " ".join(done.stderr.split())[-500:]
                raise ConfigError(f"{source.path}: PDAL failed ({cause}). Correct the file that `pdal_pipeline` names.")
            counts.append(checked_count(source, frame, target))
        write_json(draft / COUNTS, counts)


def piped_sources(sources: list[Source], folder: PathLike) -> list[Source]:
    """What `pipe_lidar` made of the same sources, without the files that it emptied."""
    return [
        source if count is None else replace(source, path=str(Path(folder, f"{index}.laz")), count=count)
        for index, (source, count) in enumerate(zip(sources, read_json(Path(folder, COUNTS)), strict=True))
        if count != 0
    ]
