"""The cells of a raster around many points at once."""

import numpy as np

from crownflow.geometry.grid import Grid

BLOCK = 256  # points at a time, so that their indices stay in the processor's cache
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def disc(radius: float, pixel: float) -> np.ndarray:
    """(cell, 2) steps in row and column to every cell within `radius` metres, nearest first."""
    reach = int(radius / pixel)
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    distance = np.hypot(*steps.T) * pixel
    return steps[np.argsort(distance, kind="stable")][: np.count_nonzero(distance <= radius)]


def ring(inner: float, outer: float, count: int, pixel: float) -> np.ndarray:
    """(count, 2) steps to cells that are spread evenly over a ring, as the seeds of a sunflower are."""
    radius = np.sqrt(inner**2 + (outer**2 - inner**2) * (np.arange(count) + 0.5) / count)
    angle = np.arange(count) * GOLDEN_ANGLE
    return np.rint(np.column_stack([np.sin(angle), np.cos(angle)]) * radius[:, None] / pixel).astype(np.int64)


def around(
    values: np.ndarray, grid: Grid, x: np.ndarray, y: np.ndarray, steps: np.ndarray, beyond: float = np.nan
) -> np.ndarray:
    """(point, step) values at those steps from each point's cell, and `beyond` past the grid's edge."""
    reach = int(abs(steps).max())
    padded = np.pad(values, reach, constant_values=beyond)
    row, col = grid.row_col(x, y)
    width, out = padded.shape[1], np.empty((len(row), len(steps)), values.dtype)
    centres, offsets = (row + reach) * width + col + reach, steps @ (width, 1)
    for start in range(0, len(row), BLOCK):
        padded.take(centres[start : start + BLOCK, None] + offsets, out=out[start : start + BLOCK], mode="clip")
    return out


def known_mean(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Of each row of (point, step) values; NaN where none is known."""
    count = np.count_nonzero(known, axis=1)
    return np.divide(np.where(known, values, 0).sum(axis=1), count, out=np.full(len(count), np.nan), where=count > 0)
