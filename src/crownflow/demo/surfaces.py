"""A scene as fine elevation grids, which both the laser and the camera look at."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from scipy import ndimage

from crownflow.demo.scene import Block, Building, Scene, Tree

PIXEL = 0.2
POLE_HEIGHT = 8.0

Window = tuple[slice, slice]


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


@dataclass
class Surfaces:
    """Square north-up grids. Elevations are absolute, and index grids hold -1 where there is nothing."""

    transform: Affine
    ground: np.ndarray
    solid: np.ndarray  # the ground with the buildings, cars and poles on it
    foliage: np.ndarray  # the top of crowns and hedges where they are above `solid`, else -inf
    tree: np.ndarray  # the index in `scene.trees` of the crown seen from above
    building: np.ndarray  # the index in `scene.buildings`
    car: np.ndarray  # the index in `scene.cars`

    @property
    def top(self) -> np.ndarray:
        return np.maximum(self.solid, self.foliage)

    def burn(self, shapes: list[shapely.Geometry]) -> np.ndarray:
        """The index of the last shape over each pixel, or -1."""
        numbered = [(shape, index) for index, shape in enumerate(shapes) if not shape.is_empty]
        return features.rasterize(numbered, self.ground.shape, fill=-1, transform=self.transform, dtype="int32")

    def around(self, x: float, y: float, reach: float) -> tuple[Window, np.ndarray, np.ndarray]:
        """The window within `reach` of a position, and how far east and north of it each pixel lies."""
        col, row = (x - self.transform.c) / PIXEL, (self.transform.f - y) / PIXEL
        rows, cols = (
            slice(max(int(centre - reach / PIXEL), 0), min(int(centre + reach / PIXEL) + 2, len(self.ground)))
            for centre in (row, col)
        )
        down, right = np.mgrid[rows, cols] + 0.5
        return (rows, cols), (right - col) * PIXEL, (row - down) * PIXEL

    def on_block(self, block: Block) -> tuple[Window, np.ndarray, np.ndarray]:
        """As `around`, but along and across the block."""
        window, east, north = self.around(block.x, block.y, math.hypot(block.length, block.width) / 2)
        cos, sin = math.cos(block.angle), math.sin(block.angle)
        return window, east * cos + north * sin, north * cos - east * sin


def make_surfaces(scene: Scene) -> Surfaces:
    rng = np.random.default_rng([scene.seed, 1])
    size = round(scene.side / PIXEL)
    west, _, _, north = scene.bounds
    centres = (np.arange(size) + 0.5) * PIXEL
    ground = scene.ground(west + centres, north - centres[:, None]).astype(np.float32)
    tree, building, car = np.full((3, size, size), -1, np.int32)
    transform = Affine(PIXEL, 0, west, 0, -PIXEL, north)
    surfaces = Surfaces(transform, ground, ground.copy(), np.full_like(ground, -np.inf), tree, building, car)
    _raise_solids(scene, surfaces, rng)
    _grow_foliage(scene, surfaces, rng)
    return surfaces


def visible_crowns(scene: Scene, surfaces: Surfaces) -> list[shapely.Polygon]:
    """For each of `scene.trees`, the outline of the part around its top that is seen from above."""
    crowns = {}
    for shape, index in features.shapes(surfaces.tree, surfaces.tree >= 0, transform=surfaces.transform):
        tree, outline = scene.trees[int(index)], shapely.Polygon(shape["coordinates"][0])
        if shapely.intersects_xy(outline, tree.x, tree.y):
            crowns[int(index)] = outline
    return [crowns[index] for index in range(len(scene.trees))]


def _roof(building: Building, along: np.ndarray, across: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Height above the eaves."""
    half = building.width / 2
    if building.roof == "domed":
        return building.rise * np.sqrt(np.clip(1 - (along**2 + across**2) / half**2, 0, 1))
    from_side, from_end = half - abs(across), building.length / 2 - abs(along)
    from_edge = np.minimum(from_side, from_end)
    from_stack = np.maximum(abs(along - rng.uniform(-3, 3)), abs(across - rng.uniform(-2, 2)))
    if building.roof == "flat":
        return 0.35 * (from_edge < 0.4) + 1.2 * (from_stack < 1)  # a parapet and a plant room
    slope = building.rise / half * (from_edge if building.roof == "hipped" else from_side)
    return np.where(from_stack < 0.4, building.rise + 0.4, slope)  # a chimney


def _raise_solids(scene: Scene, surfaces: Surfaces, rng: np.random.Generator) -> None:
    surfaces.building = surfaces.burn([building.footprint for building in scene.buildings])
    for index, building in enumerate(scene.buildings):
        window, along, across = surfaces.on_block(building)
        roof = scene.ground(building.x, building.y) + building.eaves + _roof(building, along, across, rng)
        np.copyto(surfaces.solid[window], roof, where=surfaces.building[window] == index)
    surfaces.car = surfaces.burn([car.footprint.buffer(-0.4).buffer(0.4) for car in scene.cars])
    for index, car in enumerate(scene.cars):
        window, along, _ = surfaces.on_block(car)
        surfaces.solid[window] += (surfaces.car[window] == index) * np.clip(2.1 - 0.8 * abs(along + 0.3), 0.9, 1.45)
    surfaces.solid[surfaces.burn([pole.buffer(0.35) for pole in scene.poles]) >= 0] += POLE_HEIGHT


def _crown_drop(
    tree: Tree, east: np.ndarray, north: np.ndarray, clumps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """How far below its top the crown's surface lies; infinite outside the crown."""
    bearing = np.arctan2(north, east)

    def waves(counts: range, amplitude: float) -> np.ndarray:
        return amplitude * np.sum([np.cos(n * bearing + rng.uniform(0, math.tau)) * rng.random() for n in counts], 0)

    out = np.hypot(east, north) / (tree.radius * (1 + waves(range(2, 6), 0.07)))
    if tree.conifer:
        branches = waves(range(8, 14), 0.04)
        out *= 1 + branches + 0.05 * clumps
        drop = 0.42 * tree.height * out.clip(0) ** 1.25
    else:
        out *= 1 + 0.07 * clumps
        drop = 0.36 * tree.height * (1 - np.sqrt(np.clip(1 - 0.93 * out**2, 0, 1))) + 0.5 * out
    # Foliage only ever lies below the smooth shape, so that the tree's height stays true.
    drop += np.minimum(2.5 * out, 1) * 0.07 * tree.radius * np.clip(clumps + 1.5, 0, None)
    return np.where(out < 1, drop, np.inf)


def _grow_foliage(scene: Scene, surfaces: Surfaces, rng: np.random.Generator) -> None:
    size = len(surfaces.ground)
    twigs = noise(rng, size, 1.0)
    boughs = 1.1 - 1.4 * abs(noise(rng, size, 3.5))
    boughs = 0.85 * boughs + 0.4 * twigs  # round clumps with sharp creases between them
    hedges = ndimage.gaussian_filter((surfaces.burn(scene.hedges) >= 0).astype(np.float32), 1) + 0.08 * twigs
    np.copyto(surfaces.foliage, surfaces.ground + 0.7 + 0.8 * hedges.clip(max=1), where=hedges > 0.45)
    for index, tree in enumerate(scene.trees):
        window, east, north = surfaces.around(tree.x, tree.y, 1.4 * tree.radius)
        drop = _crown_drop(tree, east, north, (twigs if tree.conifer else boughs)[window], rng)
        crown = scene.ground(tree.x, tree.y) + tree.height - drop
        seen = crown > np.maximum(surfaces.foliage[window], surfaces.solid[window])
        np.copyto(surfaces.foliage[window], crown, where=seen)
        surfaces.tree[window][seen] = index
    surfaces.foliage[surfaces.foliage <= surfaces.solid] = -np.inf
