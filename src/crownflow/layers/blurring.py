"""A Gaussian blur. With SciPy's, the features of `template` take twice as long."""

import numpy as np

from crownflow.kernels import kernel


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
