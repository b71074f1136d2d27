"""Bilinear interpolation between two upright grids of one CRS.

It gives what GDAL's warper gives, which would take a tenth of a run with imagery.
"""

import numpy as np
from affine import Affine

from crownflow.kernels import kernel

_NUDGE = 1e-10  # pixels; a place on an edge belongs to the pixel after it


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
