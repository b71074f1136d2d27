"""How much ground files cover, going by their bounding rectangles."""

from collections.abc import Sequence
from dataclasses import dataclass

import shapely

from crownflow.geometry.grid import Bounds


@dataclass(frozen=True)
class Coverage:
    ground: shapely.Geometry
    repeated: float  # the share of the files' area that another file has covered already

    @classmethod
    def of(cls, rectangles: Sequence[Bounds]) -> "Coverage":
        ground = shapely.union_all([shapely.box(*rectangle) for rectangle in rectangles])
        return cls(ground, max(0.0, 1 - ground.area / sum(rectangle.area for rectangle in rectangles)))

    def share_of(self, other: "Coverage") -> float:
        return float(self.ground.intersection(other.ground).area / other.ground.area)
