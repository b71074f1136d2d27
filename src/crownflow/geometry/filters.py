"""Interpolating and blurring rasters. With SciPy's blur, the features of `template` take twice as long."""

import numpy as np
from affine import Affine

from crownflow.kernels import kernel

_NUDGE = 1e-10  # pixels; a place on an edge belongs to the pixel after it


# Bilinear interpolation between two upright grids of one CRS.
# It gives what GDAL's warper gives, which would take a tenth of a run with imagery.


@kernel()
def _interpolate(values: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """`values` has a rim of NaN, and the places count from its corner."""
    out = np.full((len(rows), len(cols)), np.nan, np.float32)
    lefts, own_cols = (cols - 0.5).astype(np.int64), (cols + _NUDGE).astype(np.int64)
    for row in range(len(rows)):
        top = int(rows[row] - 0.5)
        down, own_row = rows[row] - 0.5 - top, values[int(rows[row] + _NUDGE)]
        for col in range(len(cols)):
            if np.isnan(own_row[own_cols[col]]):
                continue
            left, total, weights = lefts[col], 0.0, 0.0
            across = cols[col] - 0.5 - left
            for i in range(2):
                for j in range(2):
                    value = values[top + i, left + j]
                    if not np.isnan(value):
                        weight = (down if i else 1 - down) * (across if j else 1 - across)
                        total, weights = total + weight * value, weights + weight
            out[row, col] = total / weights
    return out


def bilinear(values: np.ndarray, step: Affine, shape: tuple[int, int]) -> np.ndarray:
    """(band, *shape) values. `step` leads from the new pixels to those of `values`, and does not turn.

    A pixel whose centre has no value stays NaN. The others take what their known neighbours give.
    """
    rimmed = np.pad(values.astype(np.float32, copy=False), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    rows = ((np.arange(shape[0]) + 0.5) * step.e + step.f + 1).clip(0.5, values.shape[1] + 1.25)
    cols = ((np.arange(shape[1]) + 0.5) * step.a + step.c + 1).clip(0.5, values.shape[2] + 1.25)
    return np.stack([_interpolate(band, rows, cols) for band in rimmed])


@kernel()
def _convolve(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    rows, cols = values.shape
    reach = len(weights) // 2
    out = np.zeros(values.shape, np.float32)
    line = np.empty(cols + 2 * reach, np.float32)
    for row in range(rows):
        line[:] = 0
        middle, target = line[reach:], out[row]
        for tap, weight in enumerate(weights):
            source = values[min(max(row + tap - reach, 0), rows - 1)]
            for col in range(cols):
                middle[col] += weight * source[col]
        line[:reach], line[reach + cols :] = line[reach], line[reach + cols - 1]
        for tap, weight in enumerate(weights):
            source = line[tap:]
            for col in range(cols):
                target[col] += weight * source[col]
    return out


def blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    """Of `sigma` pixels, cut at three sigmas. Beyond the edge, the edge's values go on."""
    reach = max(1, round(3 * sigma))
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return _convolve(np.ascontiguousarray(plane, np.float32), (weights / weights.sum()).astype(np.float32))
