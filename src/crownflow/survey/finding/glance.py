"""A first look at a raster that lies in no layer's folder."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crownflow.errors import SurveyError
from crownflow.files import read_json, write_json
from crownflow.geometry.grid import Bounds
from crownflow.survey.crs import rough_unit, split_crs
from crownflow.survey.finding.workspace import Workspace

if TYPE_CHECKING:
    import rasterio

CELL, CELLS, MAX_WINDOW = 1.0, 128, 2048  # roughness is measured on so many cells of a metre, from so many pixels
KINK = 1.0  # metres by which the slope changes from cell to cell, at crowns and walls but hardly on the ground
_PLACES = ((0.5, 0.5), (0.2, 0.2), (0.8, 0.2), (0.2, 0.8), (0.8, 0.8))


@dataclass(frozen=True)
class Glance:
    bounds: list[float] | None = None  # None: it has no position
    crs: str | None = None
    bands: int = 0  # without transparency
    dtype: str = ""
    infrared: bool = False
    values: int = 0  # how many different ones a sample of one band has
    low: float = 0.0
    high: float = 0.0
    rough: float = 0.0  # the share of cells with a kink
    damage: str = ""

    @property
    def box(self) -> Bounds:
        return Bounds(*self.bounds or [0] * 4)

    def covers(self, other: "Glance", share: float) -> bool:
        """Whether the two have that share of the smaller one in common."""
        meet = self.box.overlaps(other.box)
        return meet and self.box.clip(other.box).area > share * min(self.box.area, other.box.area)


def _one_band(raster: "rasterio.DatasetReader", unit: float) -> dict[str, float]:
    from rasterio.windows import Window

    from crownflow.survey.rasters.sample import heights_of

    step = max(1, round(CELL / (min(raster.res) * unit)))
    height, width = (min(side, CELLS * step, MAX_WINDOW) for side in raster.shape)
    corners = {(int(across * (raster.width - width)), int(down * (raster.height - height))) for across, down in _PLACES}
    values, kinks = [], []
    for col, row in corners:
        stored = raster.read(1, window=Window(col, row, width, height), masked=True)[::step, ::step]
        heights = np.where(np.ma.getmaskarray(stored), np.nan, heights_of(stored.data, raster))
        values.append(heights.ravel())
        kinks += [abs(np.diff(heights, 2, axis)).ravel() for axis in (0, 1)]
    value, kink = (array[~np.isnan(array)] for array in map(np.concatenate, (values, kinks)))
    if not value.size:
        return {}
    low, high = np.percentile(value, [2, 99]).tolist()
    rough = float((kink > KINK * max(1, min(raster.res) * unit)).mean()) if kink.size else 0.0
    return {"values": len(np.unique(value)), "low": low, "high": high, "rough": rough}


def _look(path: Path) -> Glance:
    from crownflow.survey.rasters.header import crs_text, open_raster, outline_of
    from crownflow.survey.rasters.sample import coloured, looks_infrared, sample_pixels

    with open_raster(path) as raster:
        bands = raster.count - (raster.count == 2)
        if raster.transform.is_identity or not bands:
            return Glance(bands=bands)
        crs = split_crs(crs_text(path, raster))[0]
        facts: dict = _one_band(raster, rough_unit(crs)) if bands == 1 else {}
        infrared = bands > 1 and looks_infrared(coloured(sample_pixels(raster)))
        return Glance(list(outline_of(raster)), crs, bands, raster.dtypes[0], infrared, **facts)


def _is_snapshot(path: Path) -> bool:
    """A drone's raw pictures and web tiles come in thousands, and need not be opened."""
    own = path.suffix.lower()
    if own not in (".jpg", ".jpeg", ".png"):
        return False
    sides = (f"{own[:2]}{own[-1]}w", f"{own}w", ".wld", f"{path.suffix}.aux.xml")
    return not any(path.with_suffix(spelling).exists() for side in sides for spelling in (side, side.upper()))


def glance_at(path: Path, workspace: Workspace) -> Glance:
    if _is_snapshot(path):
        return Glance(bands=3)
    try:
        (record,) = workspace.converted([path], lambda folder: write_json(folder / "glance.json", asdict(_look(path))))
    except SurveyError as error:
        return Glance(damage=str(error).removeprefix(f"{path}: "))
    return Glance(**read_json(record))
