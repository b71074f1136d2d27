"""The data energy of a disc: how far it stands out from the ring around it."""

import math
from typing import NamedTuple

import numpy as np

from crownflow.kernels import kernel

RADIUS_STEP = 0.5  # metres


class Evidence(NamedTuple):
    """Running sums along the rows of a surface, so that a disc costs its diameter and not its area."""

    sums: np.ndarray  # (row, col + 1, 2): of the surface and of its square, padded by `margin`
    margin: int
    radii: np.ndarray  # cells
    spans: np.ndarray  # (radius, disc or outer disc, row): half widths in cells, -1 beyond the disc
    cells: np.ndarray  # (radius, disc or outer disc)
    min_contrast: float


def gather(surface: np.ndarray, radii: np.ndarray, annulus: float, min_contrast: float) -> Evidence:
    """Lengths are in cells."""
    both = np.column_stack([radii, radii + max(annulus, 1)])
    margin = math.ceil(both.max())
    room = both[..., None] ** 2 - np.arange(-margin, margin + 1) ** 2
    spans = np.where(room < 0, -1, np.sqrt(room.clip(0))).astype(np.int64)
    # Whole centimetres add up exactly, so a disc's energy does not depend on where its tile starts.
    whole = np.pad(np.rint(surface * 100).astype(np.int32), ((margin, margin), (margin + 1, margin)))
    sums = np.empty((*whole.shape, 2), np.int64)
    sums[..., 0], sums[..., 1] = whole, whole * whole
    np.cumsum(sums, axis=1, out=sums)
    return Evidence(sums, margin, radii, spans, (2 * spans + 1).clip(0).sum(axis=2), min_contrast)


@kernel()
def contrast(evidence: Evidence, row: int, col: int, size: int) -> float:
    """The disc's mean less the ring's, in units of the crown's own height. On a mask, that is share less share."""
    sums, spans, cells = evidence.sums, evidence.spans, evidence.cells
    middle = col + evidence.margin
    disc = squares = outer = 0
    for step in range(spans.shape[2]):
        narrow, wide = spans[size, 0, step], spans[size, 1, step]
        if wide >= 0:
            outer += sums[row + step, middle + wide + 1, 0] - sums[row + step, middle - wide, 0]
        if narrow >= 0:
            disc += sums[row + step, middle + narrow + 1, 0] - sums[row + step, middle - narrow, 0]
            squares += sums[row + step, middle + narrow + 1, 1] - sums[row + step, middle - narrow, 1]
    if squares == 0:
        return 0.0
    return (disc / cells[size, 0] - (outer - disc) / (cells[size, 1] - cells[size, 0])) * disc / squares


@kernel()
def data_energy(evidence: Evidence, row: int, col: int, size: int) -> float:
    value, least = contrast(evidence, row, col, size), evidence.min_contrast
    return 1 - value / least if value < least else math.exp(least - value) - 1


@kernel()
def best_discs(evidence: Evidence, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each allowed cell's lowest data energy, and the index of the radius that gives it."""
    energy, sizes = np.ones(allowed.shape, np.float32), np.zeros(allowed.shape, np.uint8)
    for row in range(allowed.shape[0]):
        for col in range(allowed.shape[1]):
            if allowed[row, col]:
                for size in range(len(evidence.radii)):
                    value = data_energy(evidence, row, col, size)
                    if value < energy[row, col]:
                        energy[row, col], sizes[row, col] = value, size
    return energy, sizes
