"""An airborne laser scan of a scene, with several returns from a pulse and the usual stray points."""

import numpy as np
from scipy import ndimage

from crownflow.demo.scene import Scene
from crownflow.demo.surfaces import PIXEL, Surfaces

UNCLASSIFIED, GROUND, LOW_NOISE, HIGH_NOISE = 1, 2, 7, 18
RANGE_ERROR = 0.025  # metres
DEAD_ZONE = 1.0  # metres within which the receiver cannot tell two returns apart
PULSE_RATE = 100_000  # a second

# The names are those of LAS dimensions.
POINT = np.dtype(
    [(name, "f8") for name in ("x", "y", "z", "gps_time")]
    + [("intensity", "u2"), ("return_number", "u1"), ("number_of_returns", "u1"), ("classification", "u1")]
)


def scan(scene: Scene, surfaces: Surfaces, *, pulses_per_m2: float = 5.5) -> np.ndarray:
    """The returns as an array of `POINT`, in the order of flight. The default gives about 8 points/m²."""
    rng = np.random.default_rng([scene.seed, 2])
    x, y = _pulses(scene, pulses_per_m2, rng)
    echoes, on_ground = _echoes(scene, surfaces, x, y, rng)
    heard = np.isfinite(echoes)
    pulse, slot = np.nonzero(heard)
    points = np.zeros(len(pulse), POINT)
    points["x"], points["y"], points["gps_time"] = x[pulse], y[pulse], pulse / PULSE_RATE
    points["z"] = echoes[heard] + rng.normal(0, RANGE_ERROR, len(pulse))
    points["return_number"] = heard.cumsum(axis=1)[heard]
    points["number_of_returns"] = heard.sum(axis=1)[pulse]
    last = slot == echoes.shape[1] - 1
    points["classification"] = np.where(last & on_ground[pulse], GROUND, UNCLASSIFIED)
    points["intensity"] = (
        np.where(last, 24_000, 14_000) / points["number_of_returns"] * rng.uniform(0.7, 1.3, len(last))
    )
    _add_strays(scene, points, rng)
    return points


def _pulses(scene: Scene, density: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Scan lines that run askew to the map's axes, as a flight's do."""
    spacing = density**-0.5
    steps = np.arange(-0.62 * scene.side, 0.62 * scene.side, spacing)
    spots = (steps + 1j * steps[:, None]).ravel() * np.exp(0.2j)
    east, north = (part + scene.side / 2 + rng.normal(0, spacing / 5, len(spots)) for part in (spots.real, spots.imag))
    inside = (np.minimum(east, north) > 0.01) & (np.maximum(east, north) < scene.side - 0.01)
    return scene.west + east[inside], scene.south + north[inside]


def _echoes(
    scene: Scene, surfaces: Surfaces, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each pulse's elevations from the top down (NaN for no echo), and whether the last column is the ground."""
    count = len(x)
    row, col = (surfaces.transform.f - y) / PIXEL, (x - scene.west) / PIXEL
    pixel = row.astype(int), col.astype(int)
    ground, foliage = scene.ground(x, y), surfaces.foliage[pixel]
    on_ground = surfaces.solid[pixel] == surfaces.ground[pixel]
    between = ndimage.map_coordinates(surfaces.solid, [row - 0.5, col - 0.5], order=1, mode="nearest")
    at_wall = abs(between - surfaces.solid[pixel]) > 0.25
    floor = np.where(on_ground, ground, np.where(at_wall, surfaces.solid[pixel], between))

    leafy = np.isfinite(foliage)
    depth = np.where(leafy, foliage - floor, 0)
    pit = rng.random(count) < 0.07  # the pulse slips through a gap and first hits deep in the crown
    first = floor + depth * (1 - np.where(pit, rng.uniform(0.1, 0.7, count), rng.exponential(0.008, count)))
    echoes = np.full((count, 4), np.nan)
    echoes[leafy, 0] = first[leafy]
    level = first
    for slot, chance in ((1, 0.45), (2, 0.2)):
        level = level - DEAD_ZONE - depth * rng.exponential(0.12, count)
        echoes[:, slot] = np.where(leafy & (rng.random(count) < chance) & (level > floor + DEAD_ZONE), level, np.nan)
    through = (rng.random(count) < 0.4) & (first > floor + DEAD_ZONE)
    echoes[:, 3] = np.where(~leafy | through, floor, np.nan)

    # The edge of a roof splits a pulse too, so several returns alone do not prove a tree.
    split = at_wall & ~leafy & (floor > ground + 2)
    echoes[split, 0], echoes[split, 3] = floor[split], ground[split]
    return echoes, on_ground | split


def _add_strays(scene: Scene, points: np.ndarray, rng: np.random.Generator) -> None:
    """Turn a few single returns into noise that has its class, and into birds that have none."""
    each = max(3, scene.side**2 // 5000)
    chosen = rng.choice(np.flatnonzero(points["number_of_returns"] == 1), (3, each), replace=False)
    kinds = ((LOW_NOISE, -25, -4), (HIGH_NOISE, 60, 200), (UNCLASSIFIED, 50, 90))
    for strays, (classification, lowest, highest) in zip(chosen, kinds):
        points["z"][strays] = scene.ground(points["x"][strays], points["y"][strays]) + rng.uniform(
            lowest, highest, each
        )
        points["classification"][strays] = classification
