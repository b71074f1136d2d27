"""The entropy in a window around each pixel. Beyond the edge, the edge's values go on.

scikit-image's takes 20 times as long, which slows detection by over a quarter (benchmarks/template_libraries.py).
"""

import numpy as np

from crownflow.kernels import kernel

LEVELS = 32  # of the histograms behind the entropy


@kernel(fastmath={"reassoc"})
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
