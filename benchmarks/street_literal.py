"""The process of Aval et al. for one scene, step by step as they print it. It shares no code with the detector.

It has none of the detector's shortcuts, so where both score alike, a low score is no fault of those.
"""

import numpy as np
from numba import njit
from scipy.signal import fftconvolve

RADII = np.arange(2, 8.1, 0.5)  # metres


def data_energies(mask: np.ndarray, pixel: float) -> np.ndarray:
    """(radius, row, col), by their Eq. 2."""
    steps = np.arange(-round(9 / pixel), round(9 / pixel) + 1) * pixel
    away, energies = np.hypot(steps[:, None], steps), []
    for radius in RADII:
        disc, ring = away <= radius, (away > radius) & (away <= radius + 1)
        d = fftconvolve(mask.astype(float), disc / disc.sum() - ring / ring.sum(), "same")
        energies.append(np.where(d < 0.2, 1 - d / 0.2, np.exp(0.2 - d) - 1))
    return np.array(energies)


@njit
def shared_area(distance: float, a: float, b: float) -> float:
    if distance >= a + b:
        return 0.0
    if distance <= abs(a - b) + 1e-9:
        return np.pi * min(a, b) ** 2
    kite = np.sqrt((a + b - distance) * (distance + a - b) * (distance - a + b) * (distance + a + b)) / 2
    first = a**2 * np.arccos((distance**2 + a**2 - b**2) / (2 * distance * a))
    return first + b**2 * np.arccos((distance**2 + b**2 - a**2) / (2 * distance * b)) - kite


@njit
def survivors(discs: np.ndarray, draws: np.ndarray, gamma: float, temperature: float, delta: float) -> np.ndarray:
    """`discs` has x, y, radius, height and data energy, the worst first. Eqs. 3, 4 and 5."""
    alive, near = np.ones(len(discs), np.bool_), np.empty(len(discs), np.int64)
    for i in range(len(discs)):
        x, y, radius, height, energy = discs[i]
        count, feature = 0, 1.0
        for j in range(len(discs)):
            distance = np.sqrt((discs[j, 0] - x) ** 2 + (discs[j, 1] - y) ** 2)
            if j != i and alive[j] and distance <= 25:
                energy += shared_area(distance, radius, discs[j, 2]) / (np.pi * min(radius, discs[j, 2]) ** 2)
                near[count] = j
                count += 1
        for first in range(count if gamma else 0):
            for second in range(first):
                j, k = discs[near[first]], discs[near[second]]
                phi = abs(np.arctan2(j[1] - y, j[0] - x) - np.arctan2(k[1] - y, k[0] - x)) % np.pi
                heights = (abs(height - j[3]) + abs(height - k[3])) / (2 * max(height, j[3], k[3]))
                feature = min(feature, (min(phi, np.pi - phi) / (np.pi / 2) + heights) / 2)
        odds = delta * np.exp(min((energy + gamma * feature) / temperature, 500.0))
        alive[i] = draws[i] >= odds / (1 + odds)
    return alive


def street_trees(mask: np.ndarray, heights: np.ndarray, pixel: float, seed: int = 0) -> np.ndarray:
    """(tree, 2) columns and rows."""
    energies, random = data_energies(mask, pixel), np.random.default_rng(seed)
    size, row, col = np.nonzero((energies < 0) & mask)
    possible = np.column_stack([col * pixel, row * pixel, RADII[size], heights[row, col], energies[size, row, col]])
    chances = np.cumsum(possible[:, 4]) / possible[:, 4].sum()
    discs, temperature, delta = possible[:0], 0.01, 200.0
    for iteration in range(1000):
        discs = np.vstack([discs, possible[np.searchsorted(chances[:-1], random.random(random.poisson(delta)))]])
        discs = discs[np.unique(discs[:, 0] + 1j * discs[:, 1], return_index=True)[1]]  # one tree a pixel, the older
        discs = discs[np.argsort(-discs[:, 4])]
        discs = discs[survivors(discs, random.random(len(discs)), 3.5 * (iteration >= 600), temperature, delta)]
        temperature, delta = 0.997 * temperature, 0.997 * delta
    return discs[:, :2] / pixel
