"""Heights as image matching and coarse surface models give them, and generated woods with a closed, smooth canopy."""

import numpy as np
from scipy import ndimage

WOOD_CELLS, PIXEL = 160, 0.5
Rng = np.random.Generator


def _ripples(shape: tuple[int, ...], cells: float, rng: Rng) -> np.ndarray:
    """Noise of deviation 1, about `cells` across."""
    noise = ndimage.gaussian_filter(rng.normal(size=shape), cells)
    return noise / noise.std()


def coarse(nhm: np.ndarray, rng: Rng) -> np.ndarray:
    """Through pixels of 1 m and back."""
    pixels = rng.choice([ndimage.maximum_filter, ndimage.uniform_filter])(nhm, 2)[1::2, 1::2]
    fine = ndimage.zoom(pixels, 2, order=1, grid_mode=True, mode="nearest")
    return np.pad(fine, (0, 1), "edge")[: nhm.shape[0], : nhm.shape[1]]


def smoothed(nhm: np.ndarray, rng: Rng) -> np.ndarray:
    """Matching bridges narrow gaps, rounds edges and adds ripples."""
    nhm = ndimage.grey_closing(np.nan_to_num(nhm), rng.integers(1, 5))
    if rng.random() < 0.75:
        nhm = ndimage.gaussian_filter(nhm, rng.uniform(0.4, 1.5))
        nhm = nhm + rng.uniform(0, 0.06) * _ripples(nhm.shape, rng.uniform(0.3, 1.5), rng)
        if rng.random() < 0.8:
            return nhm.clip(0).astype(np.float32)
    return coarse(nhm, rng).clip(0).astype(np.float32)


def closed_wood(rng: Rng) -> np.ndarray:
    """Heights of touching crowns, from pointed to flat-topped, with a few gaps or an edge."""
    side, spacing = WOOD_CELLS * PIXEL, rng.uniform(4, 15)
    height, spread, power = rng.uniform(1.5, 3.2) * spacing + 3, rng.uniform(0.02, 0.2), rng.uniform(1.3, 3)
    depth, jitter, gaps = rng.uniform(0.15, 0.7) * spacing, rng.uniform(0.05, 0.45), rng.choice([0, 0.03, 0.2])
    y, x = np.indices((WOOD_CELLS, WOOD_CELLS)) * PIXEL
    lobes = rng.uniform(0, 0.07) * spacing
    x, y = (values + lobes * _ripples(x.shape, 3, rng) for values in (x, y))
    places = np.mgrid[0:side:spacing, 0:side:spacing].reshape(2, -1).T
    places = places + rng.uniform(-jitter, jitter, places.shape) * spacing
    canopy = np.zeros(x.shape)
    for east, north in places[(rng.random(len(places)) > gaps) & (places[:, 0] > rng.uniform(-1, 0.4) * side)]:
        reach = np.hypot(x - east, y - north) / (0.5 * spacing * rng.uniform(0.8, 1.25))
        crown = height * rng.normal(1, spread) - depth * reach**power
        canopy = np.maximum(canopy, np.where(reach < 1.6, crown, 0))
    canopy += (canopy > 0) * rng.uniform(0.03, 0.4) * _ripples(x.shape, rng.uniform(0.8, 3), rng)
    return smoothed(canopy, rng)
