"""A surface over the canopy that hardly depends on how the cells fall.

Which point is the highest of its cell changes with the CRS, and so do the peaks of a canopy height model. A small dome
that hangs from each such point, at its true place, covers the points that another grid would have picked.
"""

import numpy as np

from crownflow.kernels import kernel
from crownflow.layers.point_blocks import PLACES
from crownflow.layers.store import Layers

SAG = 1.5  # metres by which a dome falls for each square metre of distance, near its top
SLACK = 1.5  # metres that the envelope may lie below a cell that was filled, as in sparse LiDAR
RIM = 10.0  # at its rim it has fallen this many times as far


def _domes(pixel: float, reach: float) -> np.ndarray:
    """(place, row, col) metres below the point, at the centres of the cells around it. The last place is the centre."""
    side = int(reach / pixel + 0.5)
    places = np.append((np.indices((PLACES, PLACES)).reshape(2, -1) + 0.5) / PLACES - 0.5, [[0], [0]], axis=1)
    steps = np.indices((2 * side + 1, 2 * side + 1)) - side
    square = ((steps[:, None] - places[:, :, None, None]) ** 2).sum(axis=0) * pixel**2
    steepening = 1 - (1 - 1 / RIM) * np.minimum(square / reach**2, 1)
    return np.where(square < reach**2, SAG * square / steepening, np.inf).astype(np.float32)


@kernel()
def _hang(chm: np.ndarray, place: np.ndarray, domes: np.ndarray) -> np.ndarray:
    rows, cols = chm.shape
    width = domes.shape[1]
    out = np.zeros((rows + width - 1, cols + width - 1), np.float32)
    for row in range(rows):
        for col in range(cols):
            if chm[row, col] > 0 and place[row, col] < len(domes):
                height, dome = chm[row, col], place[row, col]
                for r in range(width):
                    for c in range(width):
                        out[row + r, col + c] = max(out[row + r, col + c], height - domes[dome, r, c])
    return out[width // 2 : width // 2 + rows, width // 2 : width // 2 + cols]


def envelope_of(chm: np.ndarray, place: np.ndarray | None, pixel: float, reach: float) -> np.ndarray:
    """`place` is `top_place`, unknown in cells that were filled; without it, every cell has a point at its centre."""
    place = np.full(chm.shape, PLACES**2, np.uint8) if place is None else place
    return np.fmax(_hang(chm, place, _domes(pixel, reach)), chm - SLACK)


def envelope(layers: Layers, reach: float = 1.2) -> np.ndarray:
    """With domes that reach so many metres. A raster has no points, so its canopy stays as it is."""
    if "top_place" not in layers or not reach:
        return layers["chm"]
    return envelope_of(layers["chm"], layers["top_place"], layers.grid.pixel, reach)
