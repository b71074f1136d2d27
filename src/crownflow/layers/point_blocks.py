"""Square blocks of cells on the survey's grid, into which points are binned so that any two combine exactly."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from crownflow.kernels import kernel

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


@kernel()
def _steps(values: np.ndarray, scale: float) -> np.ndarray:
    """The nudge keeps a point that lies on a cell's edge in one cell, whatever offset its file uses."""
    return np.floor(values * scale + PLACES * 1e-6).astype(np.int32)


@kernel()
def _bin(
    planes: np.ndarray,
    members: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    z: np.ndarray,
    classes: np.ndarray,
    split: np.ndarray,
) -> None:
    """Adds the `members` among the points to the planes of their block. `down` and `across` count places."""
    for i in members:
        cell = down[i] // PLACES % BLOCK * BLOCK + across[i] // PLACES % BLOCK
        level = round(min(max(z[i], -30_000), 30_000) * STEPS_PER_METRE)
        top = level << 8 | _CODES[classes[i]] << 4 | down[i] % PLACES << 2 | across[i] % PLACES
        planes[0, cell] = max(planes[0, cell], top)
        planes[1, cell] = min(planes[1, cell], level)
        planes[2, cell] = min(planes[2, cell], level if classes[i] == GROUND_CLASS else _HIGHEST)
        planes[3, cell] += split[i] << 16 | 1


def add_points(blocks: dict[Place, np.ndarray], points: "Points", pixel: float) -> Iterator[None]:
    """Yields after each block, when the caller may empty `blocks`."""
    if not len(points.x):
        return
    down, across = _steps(points.y, -PLACES / pixel), _steps(points.x, PLACES / pixel)
    row, col = down // (PLACES * BLOCK), across // (PLACES * BLOCK)
    key = (row - row.min()) * (np.ptp(col) + 1) + (col - col.min())
    order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        place = int(row[members[0]]), int(col[members[0]])
        if place not in blocks:
            blocks[place] = empty_planes((BLOCK * BLOCK,))
        _bin(blocks[place], members, down, across, points.z, points.classification, points.split)
        yield None


@kernel()
def _metres(plane: np.ndarray, empty: int, low_bits: int) -> np.ndarray:
    out = np.empty(plane.shape, np.float32)
    for row in range(plane.shape[0]):
        for col in range(plane.shape[1]):
            metres = np.float32(np.int32(plane[row, col] >> low_bits)) / np.float32(STEPS_PER_METRE)
            out[row, col] = np.float32(np.nan) if plane[row, col] == empty else metres
    return out


def unpack(planes: np.ndarray) -> dict[str, np.ndarray]:
    """As the fields of `PointGrids`."""
    top, bottom, ground, counts = planes
    low_byte = top.astype(np.uint8)
    return {
        "top": _metres(top, _LOWEST, 8),
        "top_class": _CLASSES[low_byte >> 4],
        "top_place": low_byte & 15,
        "bottom": _metres(bottom, _HIGHEST, 0),
        "ground": _metres(ground, _HIGHEST, 0),
        "count": counts.astype(np.uint16),
        "split": (counts >> 16).astype(np.uint16),
    }
