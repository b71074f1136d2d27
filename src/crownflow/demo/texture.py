"""Random patterns for foliage, grass and weathering."""

import numpy as np
from scipy import ndimage


def noise(rng: np.random.Generator, size: int, grain: float) -> np.ndarray:
    """A square of smooth noise with mean 0 and deviation 1, whose blobs have a radius of about `grain` pixels."""
    step = max(1, int(grain / 2))  # coarse patterns are drawn small and enlarged
    field = ndimage.gaussian_filter(rng.standard_normal((size // step + 2,) * 2, dtype=np.float32), grain / step)
    if step > 1:
        position = np.arange(size, dtype=np.float32) / step
        index, weight = position.astype(int), (position % 1)[:, None]
        for _ in range(2):
            field = (field[index] * (1 - weight) + field[index + 1] * weight).T
    field = field[:size, :size]
    return np.ascontiguousarray((field - field.mean()) / field.std())
