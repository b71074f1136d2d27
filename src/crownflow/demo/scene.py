"""What stands in a generated scene, and where: streets in the south, a meadow and a wood in the north.

Positions are map coordinates in `CRS`, and lengths are metres.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely import LineString, Point, Polygon, affinity, box

from crownflow.errors import ConfigError

CRS = "EPSG:32633"
CARRIAGEWAY = 3.3  # from a street's centre line to the kerb
VERGE = 6.2  # to the far side of the planted strip
PAVEMENT = 8.0  # to the gardens

Roof = Literal["pitched", "hipped", "flat", "domed"]

MIN_SIDE = 80  # the smallest square that holds one of everything
CORNER = (391_000, 5_820_000)  # every scene covers this point, where tiles of any round size meet
FIRST_STREET = 24.0
STREET_SPACING = 62.0
ROW_OFFSET = 4.9
# Seven roofs against every third footprint missing: each shape occurs both mapped and unmapped.
ROOFS: tuple[Roof, ...] = ("pitched", "flat", "domed", "hipped", "pitched", "flat", "pitched")
CONIFERS = ("Picea abies", "Pinus sylvestris")
BROADLEAVES = ("Fagus sylvatica", "Quercus robur")
STREET_SPECIES = ("Tilia cordata", "Acer platanoides")


@dataclass(frozen=True)
class Tree:
    x: float
    y: float
    height: float
    radius: float
    species: str
    conifer: bool
    street: bool = False


@dataclass(frozen=True)
class Block:
    """A rectangle whose length lies `angle` radians anticlockwise from east."""

    x: float
    y: float
    length: float
    width: float
    angle: float

    @property
    def footprint(self) -> Polygon:
        upright = box(-self.length / 2, -self.width / 2, self.length / 2, self.width / 2)
        return affinity.translate(affinity.rotate(upright, self.angle, use_radians=True), self.x, self.y)


@dataclass(frozen=True)
class Building(Block):
    roof: Roof
    eaves: float  # above the ground at the centre
    rise: float  # from the eaves to the top
    mapped: bool  # whether buildings.gpkg knows it

    @property
    def footprint(self) -> Polygon:
        return Point(self.x, self.y).buffer(self.width / 2) if self.roof == "domed" else super().footprint


@dataclass(frozen=True)
class Road:
    line: LineString
    highway: str


@dataclass
class Scene:
    seed: int
    side: int
    west: float
    south: float
    trees: list[Tree] = field(default_factory=list)
    buildings: list[Building] = field(default_factory=list)
    roads: list[Road] = field(default_factory=list)
    poles: list[Point] = field(default_factory=list)
    cars: list[Block] = field(default_factory=list)
    hedges: list[Polygon] = field(default_factory=list)
    lawns: list[Polygon] = field(default_factory=list)
    driveways: list[Polygon] = field(default_factory=list)
    wood: Polygon = field(default_factory=Polygon)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self.west, self.south, self.west + self.side, self.south + self.side

    def ground(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """The terrain's elevation: a slope of about 6% with low hills on it."""
        east, north = np.asarray(x) - self.west, np.asarray(y) - self.south
        return 60 + 0.025 * east + 0.055 * north + 1.3 * np.sin(east / 31 + self.seed) * np.cos(north / 43)


def make_scene(*, seed: int = 0, side: int = 240) -> Scene:
    """A square scene, `side` metres wide. No crown covers another tree's top, so every tree can be seen."""
    if side < MIN_SIDE:
        raise ConfigError(f"A demo of {side} m cannot hold a street and a wood. Use a side of at least {MIN_SIDE} m.")
    rng = np.random.default_rng([seed, 0])
    scene = Scene(seed, side, float(CORNER[0] - round(0.45 * side)), float(CORNER[1] - round(0.65 * side)))
    town_edge = _lay_roads(scene, rng)
    for road in scene.roads:
        _build_along(scene, road, rng)
    for number, road in enumerate(scene.roads):
        _furnish(scene, road, STREET_SPECIES[number % len(STREET_SPECIES)], rng)
    _plant_gardens(scene, rng)
    _plant_wood(scene, town_edge, rng)
    return scene


def _lay_roads(scene: Scene, rng: np.random.Generator) -> float:
    """Add the streets, and return the y at which the gardens end."""
    west, south, east, _ = scene.bounds
    x = np.linspace(west, east, scene.side // 4)
    bend = 2.0 * np.sin((x - west) / 30 + rng.uniform(0, math.tau))
    levels = south + FIRST_STREET + STREET_SPACING * np.arange(max(1, round(0.6 * scene.side / STREET_SPACING)))
    scene.roads += [Road(LineString(np.column_stack([x, y + bend])), "residential") for y in levels]
    if len(levels) > 1:
        for crossing in np.arange(west + 135, east - 20, 150):
            end = (crossing + 8, levels[-1] + np.interp(crossing + 8, x, bend))
            scene.roads.append(Road(LineString([(crossing, south), end]), "tertiary"))
    return float(levels[-1] + STREET_SPACING / 2)


def _beside(road: Road, along: float, offset: float) -> tuple[float, float, float]:
    """The position `offset` metres left of the road, and the road's direction there."""
    here, behind, ahead = (road.line.interpolate(max(along + step, 0)) for step in (0, -1, 1))
    angle = math.atan2(ahead.y - behind.y, ahead.x - behind.x)
    return here.x - offset * math.sin(angle), here.y + offset * math.cos(angle), angle


def _strip(road: Road, along: float, offset: float, length: float, width: float) -> Polygon:
    x, y, angle = _beside(road, along, offset)
    return Block(x, y, length, width, angle).footprint


def _other_roads(scene: Scene, road: Road) -> shapely.Geometry:
    return shapely.union_all([other.line.buffer(PAVEMENT) for other in scene.roads if other is not road])


def _build_along(scene: Scene, road: Road, rng: np.random.Generator) -> None:
    if road.highway != "residential":
        return
    crossings = _other_roads(scene, road)
    lots = int(road.line.length // 20)
    frontage = road.line.length / lots
    depth = STREET_SPACING / 2 - PAVEMENT
    for hand in (1, -1):
        for along in (np.arange(lots) + 0.5) * frontage:
            lot = _strip(road, along, hand * (PAVEMENT + depth / 2), frontage, depth)
            scene.lawns.append(lot.difference(crossings))
            building = _building(len(scene.buildings), road, along, hand, rng)
            if building.footprint.intersects(crossings) or not building.footprint.within(box(*scene.bounds)):
                continue
            scene.buildings.append(building)
            scene.driveways.append(_strip(road, along + rng.uniform(-2, 2), hand * 9.2, 2.6, 12))
            if len(scene.buildings) % 4:
                hedge = lot.difference(lot.buffer(-rng.uniform(0.8, 1.2)))
                hedge -= _strip(road, along - 3, hand * 18, frontage, 23)  # leaves one side and the back
                scene.hedges.append(hedge.difference(crossings))


def _building(number: int, road: Road, along: float, hand: int, rng: np.random.Generator) -> Building:
    roof = ROOFS[number % len(ROOFS)]
    length, width = rng.uniform(10, 14), rng.uniform(7.5, 9.5)
    eaves, rise = rng.uniform(3.2, 6.5), width * rng.uniform(0.3, 0.5)
    if roof == "flat":
        eaves, rise = rng.uniform(4, 11), 0.0
    elif roof == "domed":
        length = width = rng.uniform(8.5, 10)
    x, y, angle = _beside(road, along + rng.uniform(-1, 1), hand * (rng.uniform(11, 11.8) + width / 2))
    return Building(x, y, length, width, angle, roof, eaves, rise, mapped=number % 3 != 2)


def _furnish(scene: Scene, road: Road, species: str, rng: np.random.Generator) -> None:
    """A row of trees on each side. Street lamps stand in the rows' gaps, and cars at the kerb."""
    crossings = _other_roads(scene, road)
    for hand in (1, -1):
        first_gap = rng.integers(1, 6)
        for slot, along in enumerate(np.arange(rng.uniform(3, 6), road.line.length - 3, 9.5)):
            x, y, _ = _beside(road, along + rng.normal(0, 0.3), hand * ROW_OFFSET + rng.normal(0, 0.15))
            if crossings.intersects(Point(x, y)):
                continue
            if slot % 8 == first_gap:
                scene.poles.append(Point(x, y))
            else:
                radius = rng.uniform(2.8, 4.2)
                _plant(scene, Tree(x, y, radius * rng.uniform(3, 3.7), radius, species, conifer=False, street=True))
            if rng.random() < 0.25:
                x, y, angle = _beside(road, along + 3, hand * (CARRIAGEWAY - 1))
                scene.cars.append(Block(x, y, 4.3, 1.8, angle))


def _plant(scene: Scene, tree: Tree) -> None:
    """Add the tree if it has room. Crowns may interlock, but each stays clear of its neighbours' tops."""
    west, south, east, north = scene.bounds
    if min(tree.x - west, east - tree.x, tree.y - south, north - tree.y) < 1.5:
        return
    for other in reversed(scene.trees):
        if abs(other.x - tree.x) < 10 and abs(other.y - tree.y) < 10:
            room = max(0.7 * (tree.radius + other.radius), 1.2 * max(tree.radius, other.radius) + 0.4)
            if math.hypot(other.x - tree.x, other.y - tree.y) < room:
                return
    scene.trees.append(tree)


def _tree(x: float, y: float, conifer: bool, growth: float, rng: np.random.Generator) -> Tree:
    """A tree of `growth` times the mature size."""
    size = growth * rng.uniform(0.8, 1.15)
    height, radius = (24, 3.0) if conifer else (21, 4.5)
    species = str(rng.choice(CONIFERS if conifer else BROADLEAVES))
    return Tree(float(x), float(y), height * size, radius * size**0.7 * rng.uniform(0.88, 1.12), species, conifer)


def _plant_gardens(scene: Scene, rng: np.random.Generator) -> None:
    built = [building.footprint for building in scene.buildings] + [road.line.buffer(11) for road in scene.roads]
    obstacles = shapely.union_all(built)
    for lawn in scene.lawns:
        west, south, east, north = lawn.bounds
        for _ in range(5):
            x, y = rng.uniform(west, east), rng.uniform(south, north)
            tree = _tree(x, y, rng.random() < 0.3, rng.uniform(0.3, 0.6), rng)
            if lawn.contains(Point(x, y)) and obstacles.distance(Point(x, y)) > tree.radius:
                _plant(scene, tree)


def _plant_wood(scene: Scene, town_edge: float, rng: np.random.Generator) -> None:
    """Stands of conifers and broadleaves that mix where they meet, behind a meadow with lone trees."""
    west, _, east, north = scene.bounds
    x = np.linspace(west, east, 50)
    meadow = 0.6 * max(north - town_edge - 25, 0)
    edge = town_edge + 1 + meadow * np.linspace(0, 1, 50) ** 2 * (0.85 + 0.15 * np.sin((x - west) / 13))
    scene.wood = Polygon([*zip(x, edge), (east, north), (west, north)])
    phase = rng.uniform(0, math.tau)
    attempts = round(0.3 * scene.side * (north - town_edge))
    for x, y in rng.uniform((west, town_edge + 1), (east, north), (attempts, 2)):
        if shapely.contains_xy(scene.wood, x, y):
            conifer = math.sin((x - west) / 16 + phase) + 0.5 * math.sin((y - town_edge) / 19) > rng.normal(0.2, 0.4)
            _plant(scene, _tree(x, y, conifer, 0.92 + 0.12 * math.sin((x + y) / 37), rng))
        elif rng.random() < 0.012:
            _plant(scene, _tree(x, y, rng.random() < 0.2, rng.uniform(0.4, 0.9), rng))
