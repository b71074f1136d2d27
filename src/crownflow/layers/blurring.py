"""The one Gaussian blur."""

import numpy as np
from scipy.ndimage import gaussian_filter


def blur(plane: np.ndarray, sigma: float) -> np.ndarray:
    """Of `sigma` pixels, cut at three sigmas. Beyond the edge, the edge's values go on."""
    values = np.ascontiguousarray(plane, np.float32)
    return gaussian_filter(values, sigma, mode="nearest", radius=max(1, round(3 * sigma)))
