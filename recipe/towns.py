"""Generated towns with varied roofs, scanned as the demo is, with generated and real crowns between the houses."""

import math

import numpy as np
import shapely
from scipy import ndimage

from crownflow.demo.laser import GROUND, UNCLASSIFIED, scan
from crownflow.demo.scene import Block, Scene, Tree
from crownflow.demo.surfaces import Surfaces, make_surfaces
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.masks import mask_layers
from crownflow.layers.settings import Height, Masks
from crownflow.layers.store import Layers
from crownflow.layers.surface import empty_pits, fill_gaps

SIDE = 120
Rng = np.random.Generator


def _roof(block: Block, along: np.ndarray, across: np.ndarray, rng: Rng) -> np.ndarray:
    """Height above the eaves."""
    side, end = block.width / 2 - abs(across), block.length / 2 - abs(along)
    edge, slope = np.minimum(side, end), rng.choice([rng.uniform(0.15, 0.6), rng.uniform(0.6, 1.7)])
    bay = rng.uniform(3.5, 7)
    shapes = [
        *[side * slope] * 3,
        edge * slope,
        np.minimum(side * rng.uniform(1.5, 3), rng.uniform(2, 3) + side * rng.uniform(0, 0.4)),  # mansard
        abs(along % bay - bay / 2) * slope,  # a gable to each house
        (across + block.width / 2) * rng.uniform(0, 0.4),
        *[rng.uniform(0, 1.1) * (edge < rng.uniform(0.2, 0.5))] * 2,  # flat, with a parapet
    ]
    roof = np.minimum(shapes[rng.integers(len(shapes))], rng.uniform(3, 9))
    if rng.random() < 0.05:
        roof = rng.uniform(2, 6) * np.sqrt(np.clip(1 - (2 * across / block.width) ** 2, 0, 1))  # a vault
    if rng.random() < 0.4:  # terraced houses of unequal height
        roof = roof + rng.uniform(0, rng.uniform(0.3, 3), 64)[(along // bay).astype(int) % 64]
    for _ in range(rng.poisson(block.length * block.width / rng.uniform(10, 60))):
        u, v = abs(along - rng.uniform(-0.5, 0.5) * block.length), abs(across - rng.uniform(-0.5, 0.5) * block.width)
        chimney = rng.random() < 0.55
        size = rng.uniform(0.15, 0.55, 2) if chimney else rng.uniform(0.6, 1.8, 2)
        if (part := (u < size[0]) & (v < size[1])).any():
            rise = (
                rng.uniform(0.4, 2) if chimney else rng.choice([0, 0, rng.uniform(0, 2.5)]) - rng.choice([0, 0.8]) * u
            )
            terrace = not chimney and rng.random() < 0.15
            roof = np.where(
                part, roof[part].min() - 0.5 if terrace else np.maximum(roof, roof[part].max() + rise), roof
            )
    return roof + rng.normal(0, rng.uniform(0, 0.06), roof.shape)


def _blocks(rng: Rng) -> list[tuple[Block, float]]:
    """Houses, terraces and flats with their wings and sheds, each with the height of its eaves."""
    found, bearing = [], rng.uniform(0, math.pi)
    for _ in range(rng.integers(14, 30)):
        angle = bearing + rng.choice([0, math.pi / 2, rng.uniform(0, math.pi)])
        tall = rng.random() < 0.15
        length, width = rng.uniform(7, rng.choice([16, 50])), rng.uniform(10, 20) if tall else rng.uniform(5, 12)
        main = Block(*rng.uniform(5, SIDE - 5, 2), length, width, angle)
        eaves = rng.uniform(10, 30) if tall else rng.uniform(2.5, 10)
        found.append((main, eaves))
        for _ in range(rng.poisson(length / 6)):
            out = rng.choice([-1, 1]) * (width / 2 + rng.choice([rng.uniform(-1, 2.5), rng.uniform(0, 10)]))
            place = complex(main.x, main.y) + complex(rng.uniform(-0.5, 0.5) * length, out) * np.exp(1j * angle)
            wing = Block(*np.clip([place.real, place.imag], 1, SIDE - 1), *rng.uniform(2, [8, 5]), angle + math.pi / 2)
            found.append((wing, rng.uniform(2.2, eaves if abs(out) < width / 2 + 2.5 else 3)))
    return found


def _scene(seed: int, rng: Rng) -> tuple[Scene, Surfaces]:
    scene, blocks = Scene(seed, SIDE, 0.0, 0.0), _blocks(rng)
    built = shapely.union_all([block.footprint for block, _ in blocks])
    for x, y in rng.uniform(2, SIDE - 2, (rng.integers(30, 130), 2)):
        radius, conifer = 1.1 + rng.exponential(1.6) % 6, rng.random() < 0.2
        if built.distance(shapely.Point(x, y)) > 0.4 * radius:
            scene.trees.append(Tree(x, y, 1 + radius * rng.uniform(1.5, 4), radius, "", conifer))
    for _ in range(rng.integers(20, 70)):  # thickets and tall hedges, often against a wall
        start, step = complex(*rng.uniform(2, SIDE - 2, 2)), rng.uniform(0.6, 2.5) * np.exp(1j * rng.uniform(0, 7))
        height, radius, straggle = rng.uniform(2.6, 6), rng.uniform(1, 2.8), rng.choice([0.1, 1.5])
        for number in range(rng.integers(1, 7)):
            place = start + number * step + complex(*rng.normal(0, straggle, 2))
            x, y = np.clip([place.real, place.imag], 2, SIDE - 2)
            if built.distance(shapely.Point(x, y)) > 0.5:
                scene.trees.append(Tree(x, y, height * rng.normal(1, 0.03 + straggle / 15), radius, "", False))
    surfaces = make_surfaces(scene)
    for block, eaves in blocks:
        window, along, across = surfaces.on_block(block)
        inside = (abs(along) < block.length / 2) & (abs(across) < block.width / 2)
        roof = scene.ground(block.x, block.y) + eaves + _roof(block, along, across, rng)
        np.copyto(surfaces.solid[window], roof, where=inside & (roof > surfaces.solid[window]), casting="same_kind")
    # From clipped evergreens to bare branches.
    bare = (rng.random(len(scene.trees) + 1) ** rng.choice([1.5, 8]))[surfaces.tree]
    surfaces.foliage -= bare * rng.exponential(1.2, bare.shape)
    surfaces.foliage[(rng.random(bare.shape) < 0.6 * bare) | (surfaces.foliage <= surfaces.solid)] = -np.inf
    return scene, surfaces


def _paste(nhm: np.ndarray, built: np.ndarray, crowns: list[np.ndarray], rng: Rng) -> np.ndarray:
    """Puts real crowns beside the roofs, and returns where they show."""
    shown = np.zeros(nhm.shape, bool)
    for index in rng.integers(len(crowns), size=rng.integers(30, 90) if crowns else 0):
        crown = np.rot90(crowns[index], rng.integers(4)) * rng.uniform(0.6, 1.1)
        if rng.random() < 0.4:
            crown *= rng.uniform(3, 7) / crown.max()
        if rng.random() < 0.3:  # clipped, or in full leaf: a smooth, flat top with steep sides
            crown = ndimage.grey_closing(crown, 3, mode="constant")
            crown = (crown > 0.35 * crown.max()) * crown.max() * (crown / max(crown.max(), 1)) ** rng.uniform(0.2, 0.7)
        row, col = (rng.integers(size - part) for size, part in zip(nhm.shape, crown.shape))
        window = np.s_[row : row + crown.shape[0], col : col + crown.shape[1]]
        if built[window][crown > 0].mean() < 0.3:
            shown[window] |= crown > nhm[window]
            nhm[window] = np.fmax(nhm[window], crown)
    return shown


def town(seed: int, crowns: list[np.ndarray]) -> tuple[Layers, np.ndarray, np.ndarray]:
    """The layers, the cells whose top is a roof, and those whose top is a crown."""
    rng = np.random.default_rng([seed, 7])
    scene, surfaces = _scene(seed, rng)
    points = scan(scene, surfaces, pulses_per_m2=math.exp(rng.uniform(math.log(4), math.log(28))))
    points = points[np.isin(points["classification"], (UNCLASSIFIED, GROUND))]
    points = points[np.argsort(points["z"])]
    height = points["z"] - scene.ground(points["x"], points["y"])
    points, height = points[height < 48], height[height < 48]
    fine = (surfaces.transform.f - points["y"]) / surfaces.transform.a, points["x"] / surfaces.transform.a
    on_solid = points["z"] < ndimage.maximum_filter(surfaces.solid, 3)[tuple(v.astype(int) for v in fine)] + 0.2
    grid = Grid.covering(Bounds(*scene.bounds), 0.5)
    blur = rng.normal(0, rng.uniform(0, 0.12), (2, len(points)))  # flight lines never agree exactly
    cells = grid.row_col(points["x"] + blur[0], points["y"] + blur[1])
    nhm, solid = np.full(grid.shape, np.nan, np.float32), np.full(grid.shape, np.nan, np.float32)
    nhm[cells], solid[cells] = height, on_solid  # the highest point comes last
    count, split = np.zeros((2, *grid.shape), np.int64)
    np.add.at(count, cells, 1)
    np.add.at(split, cells, points["number_of_returns"] > 1)
    for _ in range(2):
        nhm = empty_pits(nhm, Height().pit_depth)
    nhm = fill_gaps(nhm, 4).clip(0)
    roof = (fill_gaps(solid, 4) > 0.5) & (nhm > 2)
    pasted = _paste(nhm, roof, crowns, rng)
    roof &= ~pasted
    crown = ~roof & (nhm > 2)
    # Scanners differ in how readily they split a pulse, and glass and railings split it on roofs too.
    field = ndimage.gaussian_filter(rng.normal(size=grid.shape), 4) * 14
    # Low, dense foliage leaves the receiver no time for a second return.
    leaves = np.clip((rng.uniform(0.25, 1.2) + 0.2 * field) * np.minimum(nhm / rng.uniform(1, 12), 1), 0.02, 1)
    steps = ndimage.morphological_gradient(nhm, 2) > 1.5
    clutter = np.clip(rng.uniform(0, 0.7) * steps + 0.02 + 0.6 * (field > 2), 0, 1)
    if rng.random() < 0.45:  # the densest crowns split pulses only at their rims, as roofs do
        leaves = np.maximum(leaves * (field > rng.uniform(-0.5, 1.5)), rng.uniform(0.4, 0.9) * steps + 0.05)
    split = np.where(crown, rng.binomial(count, np.nan_to_num(leaves)), np.maximum(split, rng.binomial(count, clutter)))
    split = np.maximum(split, rng.binomial(count, rng.uniform(0, 0.6) * ((nhm < 2) & (field > 0.3))))  # undergrowth
    arrays = {"nhm": nhm, "count": count.astype(np.uint8), "split": split.astype(np.uint8)}
    layers = Layers(grid, arrays)
    if seed % 4 == 0:  # a surface model: of 1 m pixels, or as smooth as image matching makes it
        coarse = ndimage.zoom(ndimage.maximum_filter(nhm, 2)[1::2, 1::2], 2, order=1, grid_mode=True, mode="nearest")
        matched = ndimage.gaussian_filter(ndimage.grey_closing(nhm, 2), rng.uniform(0.4, 0.9))
        layers = Layers(grid, {"nhm": coarse if seed % 8 else matched})
    layers.arrays |= mask_layers(layers, {}, Masks(building_class=False))
    return layers, roof, crown
