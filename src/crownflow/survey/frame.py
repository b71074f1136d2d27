"""The survey's coordinate frame: its CRS with coordinates scaled to metres."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine

from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds, Grid

if TYPE_CHECKING:
    from pyproj import Transformer


LON_LAT = "EPSG:4326"
LOCAL_NAME = "Local grid"


def is_local(crs: str | None) -> bool:
    """Whether it is a grid without a place on Earth, as `split_crs` writes those."""
    return bool(crs and crs.startswith((f'LOCAL_CS["{LOCAL_NAME}"', f'ENGCRS["{LOCAL_NAME}"')))


@cache
def transformer(source: str, target: str) -> "Transformer":
    from pyproj import CRS, Transformer, network

    if is_local(source) and is_local(target):
        unit, wanted = (CRS(crs).axis_info[0].unit_conversion_factor for crs in (source, target))
        return Transformer.from_pipeline(f"+proj=affine +s11={unit / wanted!r} +s22={unit / wanted!r}")
    if is_local(source) or is_local(target):
        raise SurveyError(
            "A local grid has no place on Earth, so it cannot be combined with another CRS, or be given in longitude "
            "and latitude. Keep all files in that grid, or assign the survey its true CRS."
        )
    network.set_network_enabled(False)
    return Transformer.from_crs(source, target, always_xy=True)


@dataclass(frozen=True)
class Frame:
    """All work happens in metres; only reading and writing know the CRS's own unit."""

    crs: str
    unit: float = 1.0  # metres in one unit of the CRS

    def points_from(self, crs: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if crs != self.crs:
            x, y = transformer(crs, self.crs).transform(x, y)
        return (x, y) if self.unit == 1 else (x * self.unit, y * self.unit)

    def bounds_from(self, crs: str, bounds: Bounds) -> Bounds:
        if crs != self.crs:
            bounds = Bounds(*transformer(crs, self.crs).transform_bounds(*bounds))
        return bounds.scale(self.unit)

    def bounds_in(self, crs: str, bounds: Bounds) -> Bounds:
        bounds = bounds.scale(1 / self.unit)
        return bounds if crs == self.crs else Bounds(*transformer(self.crs, crs).transform_bounds(*bounds))

    def scale_of(self, crs: str, bounds: Bounds) -> float:
        """Metres in one unit of `crs` over `bounds`; the geometric mean where east and north differ."""
        if crs == self.crs:
            return self.unit
        x, y = self.points_from(crs, np.array(bounds)[[0, 2, 2, 0]], np.array(bounds)[[1, 1, 3, 3]])
        area = abs((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])) / 2
        return float(np.sqrt(area / bounds.area))

    def geometries_from(self, crs: str, geometries: np.ndarray) -> np.ndarray:
        import shapely

        if crs == self.crs and self.unit == 1:
            return geometries
        return shapely.transform(geometries, lambda xy: np.column_stack(self.points_from(crs, xy[:, 0], xy[:, 1])))

    def geometries_out(self, geometries: np.ndarray) -> np.ndarray:
        """Geometries in the CRS's own unit, for writing."""
        import shapely

        return geometries if self.unit == 1 else shapely.transform(geometries, lambda xy: xy / self.unit)

    def transform_of(self, grid: Grid) -> Affine:
        """The grid's transform in the CRS's own unit."""
        return Affine.scale(1 / self.unit) @ grid.transform
