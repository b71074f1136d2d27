"""Filling holes in a grid with the smoothest surface through the known cells."""

import numpy as np

from crownflow.kernels import kernel

ALIGNMENT = 32  # grids whose edges lie on multiples of this many cells give the same fill in every tile
_SWEEPS = 24


@kernel()
def halve(values: np.ndarray) -> np.ndarray:
    """The mean of the known cells of each 2 × 2 block."""
    rows, cols = values.shape
    out = np.empty(((rows + 1) // 2, (cols + 1) // 2), np.float32)
    for row in range(out.shape[0]):
        for col in range(out.shape[1]):
            total, count = 0.0, 0
            for r in range(2 * row, min(2 * row + 2, rows)):
                for c in range(2 * col, min(2 * col + 2, cols)):
                    if not np.isnan(values[r, c]):
                        total += values[r, c]
                        count += 1
            out[row, col] = total / count if count else np.nan
    return out


@kernel()
def double(values: np.ndarray) -> np.ndarray:
    """Bilinear, to cells of half the size."""
    rows, cols = values.shape
    out = np.empty((2 * rows, 2 * cols), np.float32)
    for row in range(2 * rows):
        near = values[row // 2]
        far = values[min(max(row // 2 + 2 * (row % 2) - 1, 0), rows - 1)]
        for col in range(2 * cols):
            c0, c1 = col // 2, min(max(col // 2 + 2 * (col % 2) - 1, 0), cols - 1)
            out[row, col] = 0.5625 * near[c0] + 0.1875 * near[c1] + 0.1875 * far[c0] + 0.0625 * far[c1]
    return out


@kernel()
def _relax(surface: np.ndarray, known: np.ndarray) -> None:
    """Red-black sweeps of Laplace's equation over the unknown cells."""
    rows, cols = surface.shape
    for sweep in range(2 * _SWEEPS):
        for row in range(rows):
            above, here, below = surface[max(row - 1, 0)], surface[row], surface[min(row + 1, rows - 1)]
            for col in range((row + sweep) % 2, cols, 2):
                mean = 0.25 * (float(above[col]) + below[col] + here[max(col - 1, 0)] + here[min(col + 1, cols - 1)])
                here[col] += (not known[row, col]) * 1.5 * (mean - here[col])


def fill_smoothly(values: np.ndarray) -> np.ndarray:
    """Harmonic interpolation of the NaN cells, from coarse to fine. A plane stays a plane between known cells."""
    known = ~np.isnan(values)
    if known.all() or not known.any():
        return values
    guess = double(fill_smoothly(halve(values)))[: values.shape[0], : values.shape[1]]
    surface = np.where(known, values, guess)
    _relax(surface, known)
    return surface
