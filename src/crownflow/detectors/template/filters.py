"""Window filters on (row, col) float32 planes. Beyond the edge, the edge's values go on."""

import numpy as np
from numba import njit

LEVELS = 32  # of the histograms behind the entropy


@njit(cache=True, fastmath={"contract"})
def _convolve(plane: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    height, width = plane.shape
    reach = len(kernel) // 2
    out, line = np.zeros((height, width), np.float32), np.empty(width + 2 * reach, np.float32)
    inner = line[reach : reach + width]
    for row in range(height):
        inner[:] = 0
        for tap in range(len(kernel)):
            source, weight = plane[min(max(row + tap - reach, 0), height - 1)], kernel[tap]
            for col in range(width):
                inner[col] += weight * source[col]
        line[:reach], line[reach + width :] = inner[0], inner[-1]
        target = out[row]
        for tap in range(len(kernel)):
            source, weight = line[tap:], kernel[tap]
            for col in range(width):
                target[col] += weight * source[col]
    return out


def blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian of `sigma` pixels, cut at three sigmas. SciPy's works in double precision."""
    reach = max(1, round(3 * sigma))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return _convolve(np.ascontiguousarray(plane, np.float32), (kernel / kernel.sum()).astype(np.float32))


@njit(cache=True, fastmath={"reassoc"})
def _entropy(levels: np.ndarray, side: int, terms: np.ndarray) -> np.ndarray:
    """A histogram for each column slides down, and their sum slides along the row."""
    height, width = levels.shape[0] - side + 1, levels.shape[1] - side + 1
    out = np.empty((height, width), np.float32)
    columns, window = np.zeros((levels.shape[1] + 1, LEVELS), np.uint16), np.zeros(LEVELS, np.uint16)
    for row in range(levels.shape[0]):
        for col in range(levels.shape[1]):
            columns[col, levels[row, col]] += 1
            if row >= side:
                columns[col, levels[row - side, col]] -= 1
        if row < side - 1:
            continue
        window[:] = columns[:side].sum(axis=0)
        for col in range(width):
            total = np.float32(0)
            for level in range(LEVELS):
                total += terms[window[level]]
            out[row - side + 1, col] = total
            entering, leaving = columns[col + side], columns[col]
            for level in range(LEVELS):
                window[level] += entering[level] - leaving[level]
    return out


def entropy(plane: np.ndarray, reach: int) -> np.ndarray:
    """Bits, of values from 0 to 1, in squares that reach so many pixels from their centre."""
    side = 2 * reach + 1
    share = np.arange(side**2 + 1) / side**2
    terms = (-share * np.log2(share.clip(1e-12))).astype(np.float32)
    return _entropy(np.pad((plane * LEVELS).clip(0, LEVELS - 1).astype(np.uint8), reach, "edge"), side, terms)
