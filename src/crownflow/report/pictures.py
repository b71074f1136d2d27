"""The pictures under the crowns, as images that can be inlined in a page."""

import base64
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import rasterio
from PIL import Image, ImageColor
from rasterio.windows import Window

from crownflow.geometry.grid import Bounds, Grid
from crownflow.report.facts import HECTARE, Run
from crownflow.report.results import Census
from crownflow.survey.rasters.reading import read_colours

LEVELS = 63  # more shades would not be seen, and would compress worse
BACKGROUND = "#1c2522"  # the map's, for gaps in a JPEG
RED, GREEN, BLUE, NIR = range(4)


@dataclass(frozen=True)
class Ramp:
    """Colours spread evenly from `low` to `high`."""

    label: str
    colours: tuple[str, ...]
    low: float = 0
    high: float = 1
    unit: str = ""
    classes: tuple[str, ...] = ()  # a name for each colour, where values are classes


def _data_url(image: Image.Image, kind: str, **options: Any) -> str:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def shaded(values: np.ndarray, ramp: Ramp) -> str:
    """A PNG of (row, col) values, clear where they are NaN."""
    share = ((values - ramp.low) / (ramp.high - ramp.low)).clip(0, 1)
    image = Image.fromarray(np.nan_to_num(share * (LEVELS - 1) + 0.5, nan=LEVELS).astype(np.uint8))
    stops = np.array([ImageColor.getrgb(colour) for colour in ramp.colours])
    palette = [np.interp(np.linspace(0, 1, LEVELS), np.linspace(0, 1, len(stops)), channel) for channel in stops.T]
    image.putpalette(np.column_stack(palette).round().astype(np.uint8).tobytes() + bytes(3))
    return _data_url(image, "png", transparency=LEVELS, compress_level=1)


def photograph(colours: np.ndarray) -> str | None:
    """A JPEG of (4, row, col) colours: natural if the bands allow, else infrared, else grey. None without data."""
    present = [band for band in range(len(colours)) if not np.isnan(colours[band]).all()]
    if not present:
        return None
    choices = ([RED, GREEN, BLUE], [NIR, RED, GREEN], present[:1] * 3)
    bands = next(choice for choice in choices if set(choice) <= set(present))
    channels = [
        np.where(np.isnan(colours[band]), np.float32(gap), colours[band] * 255 + 0.5).clip(0, 255).astype(np.uint8)
        for band, gap in zip(bands, ImageColor.getrgb(BACKGROUND))
    ]
    return _data_url(Image.merge("RGB", [Image.fromarray(channel) for channel in channels]), "jpeg", quality=80)


MAX_PHOTO_PIXELS = 12_000_000
OVERVIEW_SIDE = 1000  # pixels at most
TREES_A_CELL = 25  # on average in the overview; fewer would show noise
GREENS = ("#18211f", "#24504a", "#4d8a70", "#a3c9a0", "#f2f7e4")
RASTERS = {
    "chm": Ramp("Canopy height", ("#101514", "#3d514b", "#6b8279", "#a9b8b1"), unit="m"),  # dull, under bright crowns
    "ndvi": Ramp("NDVI", ("#5b4630", "#d9d2b4", "#14602f"), -0.2, 0.8),
    "vegetation": Ramp("Vegetation", ("#2c3532", "#58a56d"), classes=("Other", "Vegetation")),
}
Picture = tuple[Bounds, str]


@dataclass(frozen=True)
class Backdrop:
    label: str
    ramp: Ramp | None
    pictures: list[Picture]


def upper_end(values: np.ndarray) -> float:
    """A round number for the top of a scale, which a few outliers do not move."""
    known = values[np.isfinite(values)]
    top = max(float(np.percentile(known, 99.5)), 1) if len(known) else 1
    step = 10 ** math.floor(math.log10(top)) / 2
    return math.ceil(top / step) * step


def _photographs(run: Run, areas: list[Bounds]) -> Iterator[Picture]:
    finest_allowed = math.sqrt(sum(area.area for area in areas) / MAX_PHOTO_PIXELS)
    for area in areas:
        if sources := [source for source in run.imagery if source.bands and source.bounds.overlaps(area)]:
            grid = Grid.covering(area, max(finest_allowed, round(min(source.pixel for source in sources), 4)))
            if url := photograph(read_colours(sources, grid, run.frame)):
                yield grid.bounds, url


def _raster_windows(run: Run, layer: str, areas: list[Bounds]) -> Iterator[tuple[Bounds, np.ndarray]]:
    with rasterio.open(run.results / "rasters" / f"{layer}.vrt") as raster:
        col0, row0 = (round(edge * run.frame.unit / run.pixel) for edge in (raster.bounds.left, -raster.bounds.top))
        whole = Grid(col0, row0, raster.width, raster.height, run.pixel)
        for area in areas:
            if grid := whole.overlap(Grid.covering(area, run.pixel)):
                values = raster.read(1, window=Window.from_slices(*whole.slices(grid))).astype(np.float32)
                values[values == raster.nodata] = np.nan
                yield grid.bounds, values


def sample_backdrops(run: Run, areas: list[Bounds], census: Census) -> list[Backdrop]:
    backdrops = [Backdrop("Imagery", None, list(_photographs(run, areas)))]
    for layer, ramp in RASTERS.items():
        if (run.results / "rasters" / f"{layer}.vrt").exists():
            if layer == "chm":
                ramp = replace(ramp, high=max(5, upper_end(census.height)))
            pictures = [(bounds, shaded(values, ramp)) for bounds, values in _raster_windows(run, layer, areas)]
            backdrops.append(Backdrop(ramp.label, ramp, pictures))
    return [backdrop for backdrop in backdrops if backdrop.pictures]


def _covered(run: Run, grid: Grid) -> np.ndarray:
    """(row, col) square metres of each cell that the tiles cover."""
    covered = np.zeros(grid.shape)
    for core, _ in run.tiles:
        cells = Grid.covering(core, grid.pixel)
        x_edges = (cells.col0 + np.arange(cells.width + 1)) * grid.pixel
        y_edges = -(cells.row0 + np.arange(cells.height + 1)) * grid.pixel
        widths, heights = np.diff(x_edges.clip(core.left, core.right)), -np.diff(y_edges.clip(core.bottom, core.top))
        covered[grid.slices(cells)] += np.outer(heights, widths)
    return covered


def density_backdrop(run: Run, extent: Bounds, census: Census) -> Backdrop:
    """Made from the tree table alone, so that it costs the same whatever the rasters' size."""
    for_counts = math.sqrt(TREES_A_CELL * sum(tile.core.area for tile in run.tiles) / max(len(census.x), 1))
    grid = Grid.covering(extent, math.ceil(max(min(for_counts, 50), max(extent.width, extent.height) / OVERVIEW_SIDE)))
    cells = np.ravel_multi_index(grid.row_col(census.x, census.y), grid.shape)
    counts = np.bincount(cells, minlength=grid.width * grid.height).reshape(grid.shape)
    covered = _covered(run, grid)
    density = np.divide(counts * HECTARE, covered, out=np.full(grid.shape, np.nan), where=covered > 0)
    ramp = Ramp("Tree density", ("#2c3835", *GREENS[1:]), high=upper_end(density), unit="per ha")
    return Backdrop(ramp.label, ramp, [(grid.bounds, shaded(density, ramp))])
