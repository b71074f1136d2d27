"""Where the points of a file really lie, for when its header cannot be trusted. This decodes every point."""

from typing import NamedTuple

import numpy as np

from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import Cell
from crownflow.survey.lidar.chunks import coordinates, damaged_lidar, read_chunks
from crownflow.survey.limits import MAX_LIDAR_SIDE

CELL = 250  # metres
MAX_CELLS = 100_000
MAX_STRAYS, MAX_STRAY_SHARE = 100, 0.01  # a detached group of points is a stray if it passes neither
MAX_STRAY_GROUPS = 20  # with more, the decoder has lost its way


class Extent(NamedTuple):
    bounds: Bounds
    parts: list[Bounds]  # the cells that hold points
    strays: int  # points far from all of them


def _occupied(path: PathLike, size: float, geocentric: str | None) -> dict[Cell, tuple[Bounds, int]]:
    cells: dict[Cell, tuple[Bounds, int]] = {}
    for chunk in read_chunks(path):
        x, y, _ = coordinates(chunk, geocentric)
        col, row = np.floor(x / size), np.floor(y / size)
        key = (col - col.min()) * (np.ptp(row) + 1) + (row - row.min())
        order = np.argsort(key, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(key[order]))[: MAX_CELLS + 1] + 1):
            cell, xs, ys = (int(col[members[0]]), int(row[members[0]])), x[members], y[members]
            box = Bounds(float(xs.min()), float(ys.min()), float(xs.max()), float(ys.max()))
            before, count = cells.get(cell, (box, 0))
            cells[cell] = Bounds.around([before, box]), count + len(members)
        if len(cells) > MAX_CELLS:
            raise ValueError("its points are scattered all over the map")
    return cells


def _connected(cells: set[Cell]) -> list[list[Cell]]:
    groups = []
    while cells:
        group = [cells.pop()]
        for col, row in group:  # grows as it is walked
            near = {(col + i, row + j) for i in (-1, 0, 1) for j in (-1, 0, 1)} & cells
            cells -= near
            group += near
        groups.append(group)
    return groups


def measure_extent(path: PathLike, unit: float, geocentric: str | None = None) -> Extent:
    """In the file's own coordinates, of which one unit is about `unit` metres."""
    with damaged_lidar(path):
        cells = _occupied(path, CELL / unit, geocentric)
        groups = [(sum(cells[cell][1] for cell in group), group) for group in _connected(set(cells))]
        few = min(MAX_STRAYS, MAX_STRAY_SHARE * max(groups)[0])
        strays = [count for count, _ in groups if count <= few]
        kept = sorted(cell for count, group in groups if count > few for cell in group)
        bounds = Bounds.around(cells[cell][0] for cell in kept)
        if len(strays) > MAX_STRAY_GROUPS or max(bounds.width, bounds.height) * unit > MAX_LIDAR_SIDE:
            raise ValueError("its points are scattered all over the map")
    parts = [Bounds(col, row, col + 1, row + 1).scale(CELL / unit).clip(bounds) for col, row in kept]
    return Extent(bounds, parts, sum(strays))
