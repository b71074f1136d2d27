"""LiDAR reduced to small grids that combine exactly, so that each point is decoded once.

A grid file is a zip of compressed square blocks on the survey's grid. Only blocks with points exist, and one
block may appear several times.
"""

import json
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import zstandard

from crownflow.errors import SurveyError
from crownflow.files import PathLike, atomic
from crownflow.geometry.grid import Bounds, Grid
from crownflow.survey.frame import Frame
from crownflow.survey.holes import skip_or_raise
from crownflow.survey.source import Source

if TYPE_CHECKING:
    from crownflow.survey.lidar.points import Points

BLOCK = 256
MAX_OPEN_BLOCKS = 400  # 1 MB each
STEPS_PER_METRE = 256
GROUND_CLASS, BUILDING_CLASS = 2, 6
MIN_GROUND_SHARE = 0.001  # a file with fewer ground points than this was never classified
_LOWEST, _HIGHEST = np.iinfo(np.int32).min, np.iinfo(np.int32).max
# The planes: highest z with its class in the low byte, lowest z, lowest ground z, and two 16-bit counts.
_EMPTY = np.array([_LOWEST, _HIGHEST, _HIGHEST, 0], np.int32)
_COMBINE = (np.maximum, np.minimum, np.minimum, np.add)
_UNCLASSIFIED, _DISCARDED = "unclassified.json", "discarded.json"


@dataclass(frozen=True)
class PointGrids:
    """(row, col) arrays. Heights are metres, NaN in cells without such a point."""

    top: np.ndarray
    top_class: np.ndarray
    bottom: np.ndarray
    ground: np.ndarray
    count: np.ndarray
    split: np.ndarray  # returns of pulses that gave more than one
    unclassified: list[Bounds]  # the files that have no ground class


def _empty(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(_EMPTY.reshape(-1, *[1] * len(shape)), (len(_EMPTY), *shape)).copy()


def _add_points(blocks: dict[tuple[int, int], np.ndarray], points: "Points", pixel: float) -> Iterable[None]:
    """Yields after each block, when the caller may empty `blocks`."""
    # The nudge keeps a point that lies on a cell's edge in one cell, whatever offset its file uses.
    row, col = (np.floor(values + 1e-6).astype(np.int32) for values in (points.y / -pixel, points.x / pixel))
    z = np.rint(points.z.clip(-30_000, 30_000) * STEPS_PER_METRE).astype(np.int32)
    ground = np.where(points.classification == GROUND_CLASS, z, _HIGHEST)
    planes = (z << 8 | points.classification, z, ground, points.split.astype(np.int32) << 16 | 1)
    cell = row % BLOCK * BLOCK + col % BLOCK
    row, col = row // BLOCK, col // BLOCK
    key = (row - row.min()) * (np.ptp(col) + 1) + (col - col.min())
    order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        place, cells = (int(row[members[0]]), int(col[members[0]])), cell[members].astype(np.intp)
        if place not in blocks:
            blocks[place] = _empty((BLOCK * BLOCK,))
        for combine, plane, values in zip(_COMBINE, blocks[place], planes):
            combine.at(plane, cells, values[members])
        yield None


def reduce_lidar(sources: list[Source], frame: Frame, pixel: float, path: PathLike, threads: int = 1) -> None:
    from crownflow.survey.lidar.points import WrongBoundsError, read_points

    blocks: dict[tuple[int, int], np.ndarray] = {}
    unclassified, errors = [], []
    discarded: list[str] = []
    compressor = zstandard.ZstdCompressor(level=1)
    with atomic(path) as draft, zipfile.ZipFile(draft, "w") as archive:

        def flush() -> None:
            while blocks:
                (row, col), block = blocks.popitem()
                archive.writestr(f"{row}_{col}_{len(archive.filelist)}", compressor.compress(block.tobytes()))

        for source in sources:
            ground, before = 0, len(archive.filelist)
            try:
                for points in read_points(source, frame, threads):
                    ground += int(np.count_nonzero(points.classification == GROUND_CLASS))
                    for _ in _add_points(blocks, points, pixel):
                        if len(blocks) > MAX_OPEN_BLOCKS:
                            flush()
            except SurveyError as error:
                # Nothing says where the damage begins, so the points that were decoded go too.
                blocks.clear()
                discarded += archive.namelist()[before:]
                errors.append((source, error))
                continue
            flush()
            if ground < MIN_GROUND_SHARE * source.count:
                unclassified.append(source.bounds)
        if wrong := [str(error) for _, error in errors if isinstance(error, WrongBoundsError)]:
            raise SurveyError("\n".join(wrong))
        skip_or_raise(errors, "this file")
        archive.writestr(_UNCLASSIFIED, json.dumps(unclassified))
        archive.writestr(_DISCARDED, json.dumps(discarded))


def _metres(steps: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.where(known, steps.astype(np.float32) / STEPS_PER_METRE, np.float32(np.nan))


def read_point_grids(paths: Iterable[PathLike], grid: Grid) -> PointGrids:
    planes, unclassified = _empty(grid.shape), []
    for path in paths:
        with zipfile.ZipFile(path) as archive:
            unclassified += [Bounds(*bounds) for bounds in json.loads(archive.read(_UNCLASSIFIED))]
            names = set(archive.namelist())
            names -= {_UNCLASSIFIED, _DISCARDED, *(json.loads(archive.read(_DISCARDED)) if _DISCARDED in names else ())}
            for name in names:
                row, col, _ = map(int, name.split("_"))
                place = Grid(col * BLOCK, row * BLOCK, BLOCK, BLOCK, grid.pixel)
                if shared := grid.overlap(place):
                    block = np.frombuffer(zstandard.decompress(archive.read(name)), np.int32).reshape(-1, BLOCK, BLOCK)
                    for combine, plane, values in zip(_COMBINE, planes, block):
                        view = plane[grid.slices(shared)]
                        combine(view, values[place.slices(shared)], out=view)
    top, bottom, ground, counts = planes
    return PointGrids(
        top=_metres(top >> 8, top != _LOWEST),
        top_class=top.astype(np.uint8),
        bottom=_metres(bottom, bottom != _HIGHEST),
        ground=_metres(ground, ground != _HIGHEST),
        count=counts.astype(np.uint16),
        split=(counts >> 16).astype(np.uint16),
        unclassified=unclassified,
    )
