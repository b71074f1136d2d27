"""What a raster is when no folder says so: imagery, or surface, terrain or canopy heights."""

from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crownflow.errors import SurveyError
from crownflow.files import read_json, write_json
from crownflow.geometry.grid import Bounds
from crownflow.survey.crs import rough_unit, split_crs
from crownflow.survey.finding.listing import Workspace
from crownflow.survey.finding.names import family

if TYPE_CHECKING:
    import rasterio

CELL, CELLS, MAX_WINDOW = 1.0, 128, 2048  # roughness is measured on so many cells of a metre, from so many pixels
KINK = 1.0  # metres by which the slope changes from cell to cell, at crowns and walls but hardly on the ground
_PLACES = ((0.5, 0.5), (0.2, 0.2), (0.8, 0.2), (0.2, 0.8), (0.8, 0.8))

ROUGH = 0.02  # share of kinked cells: terrain has less, and anything with trees more
GROUND = (-2.0, 1.0)  # metres; where the lowest values of heights above the ground lie
TALLEST = 110.0  # metres
SAME_GROUND = 15.0  # metres between the lowest values of a surface and of its terrain
REASONS = {
    "chm": "its values start at 0 and are as rough as crowns",
    "dsm": "its values are elevations, and as rough as crowns or roofs",
    "dtm": "its values are smooth elevations, under the other heights",
}


@dataclass(frozen=True)
class Preview:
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

    def covers(self, other: "Preview", share: float) -> bool:
        """Whether the two have that share of the smaller one in common."""
        meet = self.box.overlaps(other.box)
        return meet and self.box.clip(other.box).area > share * min(self.box.area, other.box.area)


def _one_band(raster: "rasterio.DatasetReader", unit: float) -> dict[str, float]:
    from rasterio.windows import Window

    from crownflow.survey.rasters.header import heights_of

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


def _look(path: Path) -> Preview:
    from crownflow.survey.rasters.header import (
        coloured,
        crs_text,
        looks_infrared,
        open_raster,
        outline_of,
        sample_pixels,
    )

    with open_raster(path) as raster:
        bands = raster.count - (raster.count == 2)
        if raster.transform.is_identity or not bands:
            return Preview(bands=bands)
        crs = split_crs(crs_text(path, raster))[0]
        facts: dict = _one_band(raster, rough_unit(crs)) if bands == 1 else {}
        infrared = bands > 1 and looks_infrared(coloured(sample_pixels(raster)))
        return Preview(list(outline_of(raster)), crs, bands, raster.dtypes[0], infrared, **facts)


def _is_snapshot(path: Path) -> bool:
    """A drone's raw pictures and web tiles come in thousands, and need not be opened."""
    own = path.suffix.lower()
    if own not in (".jpg", ".jpeg", ".png"):
        return False
    sides = (f"{own[:2]}{own[-1]}w", f"{own}w", ".wld", f"{path.suffix}.aux.xml")
    return not any(path.with_suffix(spelling).exists() for side in sides for spelling in (side, side.upper()))


def preview_of(path: Path, workspace: Workspace) -> Preview:
    if _is_snapshot(path):
        return Preview(bands=3)
    try:
        (record,) = workspace.converted([path], lambda folder: write_json(folder / "preview.json", asdict(_look(path))))
    except SurveyError as error:
        return Preview(damage=str(error).removeprefix(f"{path}: "))
    return Preview(**read_json(record))


def _pooled(glances: dict[Path, Preview]) -> dict[Path, Preview]:
    """The tiles of one product are judged together, since a single one may show only a field."""
    families = defaultdict(list)
    for path in glances:
        families[family(path)].append(path)
    pooled = dict(glances)
    for paths in families.values():
        members = [glances[path] for path in paths]
        if not any(first.covers(second, 0.5) for first, second in combinations(members[:200], 2)):
            facts = {"low": min(m.low for m in members), "high": max(m.high for m in members)}
            rough = sum(member.rough for member in members) / len(members)
            pooled |= {path: replace(glances[path], rough=rough, **facts) for path in paths}  # type: ignore[arg-type]
    return pooled


def _lies_under(terrain: Preview, surface: Preview) -> bool:
    return terrain.covers(surface, 0) and terrain.low - SAME_GROUND < surface.low < terrain.high + 2 * SAME_GROUND


def guess_heights(unnamed: dict[Path, Preview], named: list[tuple[str, Preview]]) -> dict[Path, str | None]:
    """chm, dsm or dtm for each file, or None where its values could be several."""
    pooled = _pooled(unnamed)
    smooth = {path: preview for path, preview in pooled.items() if preview.rough < ROUGH}
    terrains = [*smooth.values(), *(preview for kind, preview in named if kind == "dtm")]
    kinds: dict[Path, str | None] = dict.fromkeys(unnamed)
    for path, preview in pooled.items():
        if path in smooth:
            continue
        from_zero = GROUND[0] <= preview.low <= GROUND[1]
        if from_zero and preview.high <= TALLEST:
            on_lowland = any(_lies_under(t, preview) and t.high > GROUND[1] >= t.low for t in terrains)
            kinds[path] = None if on_lowland else "chm"  # there, a surface starts at 0 too
        elif not from_zero and (preview.high > TALLEST or any(_lies_under(t, preview) for t in terrains)):
            kinds[path] = "dsm"
    above = [*named, *((str(kinds[path]), pooled[path]) for path in pooled)]
    for path, preview in smooth.items():
        if any(kind == "dsm" and _lies_under(preview, other) for kind, other in above):
            kinds[path] = "dtm"
    return kinds
