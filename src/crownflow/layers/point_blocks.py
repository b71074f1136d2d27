"""Square blocks of cells on the survey's grid, into which points are binned so that any two combine exactly."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from crownflow.survey.lidar.points import Points

BLOCK = 256
STEPS_PER_METRE = 256
PLACES = 4  # a cell's highest point is placed on this many steps each way
UNCLASSIFIED_CLASS, GROUND_CLASS, BUILDING_CLASS, BRIDGE_CLASS, OTHER_CLASS = 1, 2, 6, 17, 64
LINE_CLASSES = range(13, 17)  # wires, pylons and insulators
_LOWEST, _HIGHEST = np.iinfo(np.int32).min, np.iinfo(np.int32).max
# The planes: highest z with its class and place in the low byte, lowest z, lowest ground z, and two 16-bit counts.
_EMPTY = np.array([_LOWEST, _HIGHEST, _HIGHEST, 0], np.int32)
_COMBINE = (np.maximum, np.minimum, np.minimum, np.add)
# Four bits hold a class.
_CLASSES = np.array([*range(LINE_CLASSES.start), BRIDGE_CLASS, OTHER_CLASS], np.uint8)
_CODES = np.full(256, len(_CLASSES) - 1, np.uint8)
_CODES[_CLASSES] = range(len(_CLASSES))
Place = tuple[int, int]  # of a block: its row and column


def empty_planes(shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(_EMPTY.reshape(-1, *[1] * len(shape)), (len(_EMPTY), *shape)).copy()


def combine(planes: np.ndarray, others: np.ndarray) -> None:
    """Into `planes`."""
    for function, plane, values in zip(_COMBINE, planes, others):
        function(plane, values, out=plane)


def add_points(blocks: dict[Place, np.ndarray], points: "Points", pixel: float) -> Iterator[None]:
    """Yields after each block, when the caller may empty `blocks`."""
    if not len(points.x):
        return
    # The nudge keeps a point that lies on a cell's edge in one cell, whatever offset its file uses.
    down, across = (
        np.floor(values + PLACES * 1e-6).astype(np.int32)
        for values in (points.y * (-PLACES / pixel), points.x * (PLACES / pixel))
    )
    row, col = down >> 2, across >> 2
    z = np.rint(points.z.clip(-30_000, 30_000) * STEPS_PER_METRE).astype(np.int32)
    ground = np.where(points.classification == GROUND_CLASS, z, _HIGHEST)
    top = z << 8 | _CODES[points.classification] << 4 | (down & 3) << 2 | across & 3
    planes = (top, z, ground, points.split.astype(np.int32) << 16 | 1)
    cell = row % BLOCK * BLOCK + col % BLOCK
    row, col = row // BLOCK, col // BLOCK
    key = (row - row.min()) * (np.ptp(col) + 1) + (col - col.min())
    order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        place, cells = (int(row[members[0]]), int(col[members[0]])), cell[members].astype(np.intp)
        if place not in blocks:
            blocks[place] = empty_planes((BLOCK * BLOCK,))
        for function, plane, values in zip(_COMBINE, blocks[place], planes):
            function.at(plane, cells, values[members])
        yield None


def _metres(steps: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.where(known, steps.astype(np.float32) / STEPS_PER_METRE, np.float32(np.nan))


def unpack(planes: np.ndarray) -> dict[str, np.ndarray]:
    """As the fields of `PointGrids`."""
    top, bottom, ground, counts = planes
    low_byte = top.astype(np.uint8)
    return {
        "top": _metres(top >> 8, top != _LOWEST),
        "top_class": _CLASSES[low_byte >> 4],
        "top_place": low_byte & 15,
        "bottom": _metres(bottom, bottom != _HIGHEST),
        "ground": _metres(ground, ground != _HIGHEST),
        "count": counts.astype(np.uint16),
        "split": (counts >> 16).astype(np.uint16),
    }
