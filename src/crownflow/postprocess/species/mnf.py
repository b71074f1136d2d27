"""The minimum noise fraction transform: components in order of their signal-to-noise ratio."""

import numpy as np
from scipy.linalg import eigh

RIDGE = 1e-6  # of each band's variance; bands may be constant, or sums of others


def fit_mnf(values: np.ndarray, differences: np.ndarray, components: int) -> np.ndarray:
    """(band, component) weights. The components are uncorrelated and have a variance of one.

    `differences` are between neighbouring pixels, which share their signal but not their noise.
    """
    spread = values.std(axis=0, dtype=np.float64)
    spread[spread < 1e-7] = np.inf
    total = np.cov(values / spread, rowvar=False)
    ridge = RIDGE * np.eye(len(total))
    differences = differences / spread
    # Without a single pair the noise is taken to be white, which gives principal components.
    noise = differences.T @ differences / (2 * len(differences)) if len(differences) else 0
    _, vectors = eigh(total, noise + ridge)
    best = vectors[:, ::-1][:, :components]
    variance = np.einsum("bc,bc->c", best, (total + ridge) @ best)
    return best / np.sqrt(variance) / spread[:, None]
