"""A summer orthophoto of a scene: materials, lit by the sun and the sky, through haze and a lens."""

import math

import numpy as np
from scipy import ndimage

from crownflow.demo.scene import CARRIAGEWAY, PAVEMENT, VERGE, Scene
from crownflow.demo.surfaces import PIXEL, Surfaces, noise

BANDS = ("red", "green", "blue", "nir")
SUN_ELEVATION = math.radians(56)  # it stands in the south-east
SKYLIGHT = np.array([0.36, 0.40, 0.47, 0.30], np.float32)  # each band's share of the light on level ground
HAZE = np.array([12, 14, 19, 5], np.float32)

# Pixel values in full sun, in the order of BANDS.
MEADOW, DRY_GRASS, LAWN = (112, 124, 72, 176), (156, 146, 104, 168), (98, 116, 72, 188)
LITTER, HEDGE = (92, 86, 60, 120), (72, 92, 56, 180)
ASPHALT, PAVING, PAINT, GLASS = (104, 103, 100, 84), (164, 157, 144, 134), (205, 205, 198, 172), (36, 42, 48, 26)
TILES = ((166, 104, 80, 152), (128, 88, 72, 118), (84, 84, 88, 70), (150, 112, 88, 136))
SHEETS = ((150, 148, 142, 122), (92, 92, 92, 76), (194, 192, 184, 160))
DOMES = ((104, 146, 126, 92), (156, 158, 160, 126))  # green copper passes for a crown, except in the infrared
CARS = ((210, 210, 208, 176), (44, 46, 52, 38), (150, 40, 36, 108), (50, 72, 124, 62), (150, 152, 156, 124))
LEAVES = {
    "Picea abies": (98, 118, 78, 184),
    "Pinus sylvestris": (116, 130, 88, 192),
    "Fagus sylvatica": (102, 124, 72, 212),
    "Quercus robur": (90, 110, 66, 198),
    "Tilia cordata": (100, 122, 72, 210),
    "Acer platanoides": (86, 110, 64, 202),
}


def photograph(scene: Scene, surfaces: Surfaces) -> np.ndarray:
    """uint8 (band, row, col) in the order of `BANDS`, on the grid of `surfaces`."""
    rng = np.random.default_rng([scene.seed, 3])
    colour = _ground_cover(scene, surfaces, rng)
    _paint_solids(scene, surfaces, colour, rng)
    _paint_foliage(scene, surfaces, colour, rng)
    sun, sky = _light(surfaces)
    image = np.empty((len(BANDS), *sun.shape), np.uint8)
    for band in range(len(BANDS)):
        lit = colour[..., band] * (SKYLIGHT[band] * sky + (1 - SKYLIGHT[band]) * sun) + HAZE[band]
        lit = ndimage.gaussian_filter(lit, 0.55) + 1.5 * rng.standard_normal(sun.shape, dtype=np.float32)
        image[band] = lit.clip(1, 254)  # readers often take 0 or 255 for nodata
    return image


def cast_shadows(top: np.ndarray) -> np.ndarray:
    """Where something to the south-east hides the sun."""
    fall = math.sqrt(2) * PIXEL * math.tan(SUN_ELEVATION)  # of a ray, over one diagonal step
    horizon = top.copy()
    for steps in (1, 2, 4, 8, 16, 32, 64):  # each pass doubles the reach
        horizon[:-steps, :-steps] = np.maximum(horizon[:-steps, :-steps], horizon[steps:, steps:] - steps * fall)
    return horizon > top + 0.1


def _light(surfaces: Surfaces) -> tuple[np.ndarray, np.ndarray]:
    """Sunlight and skylight, each 1 on open, level ground."""
    top, leafy = surfaces.top, np.isfinite(surfaces.foliage)
    southward, eastward = np.gradient(top, PIXEL)
    steepness = np.hypot(southward, eastward)
    facing = (1 - (southward + eastward) / (math.sqrt(2) * math.tan(SUN_ELEVATION))) / np.hypot(1, steepness)
    facing = np.where((steepness > 4) & ~leafy, 1, facing.clip(0))  # a wall is not seen from above
    facing = np.where(leafy, 0.5 + 0.62 * facing, 0.2 + 0.8 * facing)  # leaves point every way
    shadow = cast_shadows(top).astype(np.float32)
    shadow = np.where(leafy, 0.85, 1).astype(np.float32) * ndimage.gaussian_filter(shadow, 0.8)
    sunk = (ndimage.uniform_filter(top, 17) - top).clip(0)
    return facing * (1 - shadow), 0.55 + 0.45 * np.exp(-sunk / 1.5)


def _ground_cover(scene: Scene, surfaces: Surfaces, rng: np.random.Generator) -> np.ndarray:
    """float32 (row, col, band)."""
    size = len(surfaces.ground)
    colour = np.full((size, size, len(BANDS)), MEADOW, np.float32)
    lawn = surfaces.burn(scene.lawns)
    colour[lawn >= 0] = (LAWN + rng.normal(0, 1, (len(scene.lawns), 1)) * (9, 5, 5, -5))[lawn[lawn >= 0]]
    patches, tufts, grain = noise(rng, size, 24), noise(rng, size, 4), noise(rng, size, 0.7)
    dryness = (0.25 + 0.17 * patches + 0.1 * tufts).clip(0, 1) * np.where(lawn >= 0, 0.6, 1).astype(np.float32)
    colour += dryness[..., None] * (np.array(DRY_GRASS, np.float32) - colour)
    under_wood = ndimage.uniform_filter((surfaces.burn([scene.wood]) >= 0).astype(np.float32), 25)
    colour += 0.7 * under_wood[..., None] * (np.array(LITTER, np.float32) - colour)

    def within(distance: float) -> np.ndarray:
        return surfaces.burn([road.line.buffer(distance) for road in scene.roads]) >= 0

    paved = (within(PAVEMENT) & ~within(VERGE)) | within(CARRIAGEWAY + 0.25) | (surfaces.burn(scene.driveways) >= 0)
    colour[paved] = PAVING
    colour[within(CARRIAGEWAY)] = ASPHALT
    rows, cols = np.ogrid[:size, :size]
    colour[within(0.1) & ((rows + cols) % 40 < 16)] = PAINT
    colour *= (1 + np.where(paved, 0.4, 1) * (0.055 * grain + 0.035 * tufts) + 0.02 * patches)[..., None]
    return colour


def _paint_solids(scene: Scene, surfaces: Surfaces, colour: np.ndarray, rng: np.random.Generator) -> None:
    colour[surfaces.solid > surfaces.ground] = PAVING  # what is not painted below is a pole
    stains = 1 + 0.03 * noise(rng, len(colour), 4) + 0.025 * noise(rng, len(colour), 0.7)
    for index, building in enumerate(scene.buildings):
        window, along, across = surfaces.on_block(building)
        palette = {"flat": SHEETS, "domed": DOMES}.get(building.roof, TILES)
        seams = np.cos(12 * np.arctan2(across, along)) if building.roof == "domed" else np.cos(9 * across)
        roof = (stains[window] * (1 + 0.025 * seams))[..., None] * rng.choice(palette) * rng.uniform(0.9, 1.1)
        if building.roof != "domed":
            roof[(abs(abs(along) - rng.uniform(1, 3)) < 0.4) & (abs(across - rng.choice([-2, 2])) < 0.5)] = GLASS
        np.copyto(colour[window], roof, where=(surfaces.building[window] == index)[..., None])
    for index, car in enumerate(scene.cars):
        window, along, across = surfaces.on_block(car)
        body = surfaces.car[window] == index
        colour[window][body] = rng.choice(CARS)
        colour[window][body & (abs(abs(along + 0.3) - 1.1) < 0.25) & (abs(across) < 0.75)] = GLASS


def _paint_foliage(scene: Scene, surfaces: Surfaces, colour: np.ndarray, rng: np.random.Generator) -> None:
    count, size = len(scene.trees), len(colour)
    leaves = np.array([LEAVES[tree.species] for tree in scene.trees]) * rng.normal(1, 0.06, (count, 1))
    leaves += rng.normal(0, 1, (count, 1)) * (4, 1.5, -1, 0)  # some trees are yellower than others
    leafy = np.isfinite(surfaces.foliage)
    sparkle = noise(rng, size, 0.6)
    gaps = (noise(rng, size, 1.1) - 1.2).clip(0, 0.6)
    palette = np.vstack([leaves, HEDGE])  # a hedge's index is -1
    colour[leafy] = palette[surfaces.tree[leafy]] * ((1.05 + 0.13 * sparkle) * (1 - gaps))[leafy][:, None]
