"""What stands in a generated scene. Positions are map coordinates in `CRS`, and lengths are metres."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from shapely import LineString, Point, Polygon, affinity, box

CRS = "EPSG:32633"
CARRIAGEWAY = 3.3  # from a street's centre line to the kerb
VERGE = 6.2  # to the far side of the planted strip
PAVEMENT = 8.0  # to the gardens

Roof = Literal["pitched", "hipped", "flat", "domed"]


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
