"""The pixels inside crowns, and their spectra, read in windows of a bounded size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import rasterio
import shapely
from rasterio.windows import Window

from crownflow.geometry.grid import Grid
from crownflow.postprocess.species.sensor import Sensor
from crownflow.survey.frame import Frame
from crownflow.survey.rasters.reading import NO_HEIGHT_BELOW, read_colours, read_layer
from crownflow.survey.source import COLOURS, Source, touching

WINDOW_VALUES = 4_000_000  # pixels times bands


class Pixels(NamedTuple):
    """`row` and `col` count south and east of the origin, as a Grid does."""

    crown: np.ndarray
    row: np.ndarray
    col: np.ndarray


def crown_pixels(crowns: np.ndarray, pixel: float, across: int) -> Pixels:
    """The pixels whose centres lie in each polygon, thinned evenly to at most `across` by `across`.

    A crown too small to hold a centre gets the pixel under it.
    """
    left, bottom, right, top = shapely.bounds(crowns).T / pixel
    first = np.ceil(np.stack([-top, left]) - 0.5).astype(np.int64)
    span = np.floor(np.stack([-bottom, right]) - 0.5).astype(np.int64) - first + 1
    step = np.maximum(1, -(-span // across))
    rows, cols = -(-span // step)
    crown = np.repeat(np.arange(len(crowns)), rows * cols)
    place = np.arange(len(crown)) - np.searchsorted(crown, crown)
    row, col = first[:, crown] + np.stack(np.divmod(place, cols[crown])) * step[:, crown]
    shapely.prepare(crowns)
    inside = shapely.contains_xy(crowns[crown], (col + 0.5) * pixel, -(row + 0.5) * pixel)
    shapely.destroy_prepared(crowns)
    small = np.setdiff1d(np.arange(len(crowns)), crown[inside])
    x, y = shapely.get_coordinates(shapely.point_on_surface(crowns[small])).T / pixel
    under = small, np.floor(-y).astype(np.int64), np.floor(x).astype(np.int64)
    return Pixels(*(np.concatenate([values[inside], more]) for values, more in zip((crown, row, col), under)))


def _cube(raster: rasterio.DatasetReader, window: Window, source: Source) -> np.ndarray:
    stored = raster.read(window=window, out_dtype=np.float32)
    # Single bands may be blanked, as those of water vapour often are. A pixel is missing when all are.
    blank = ~np.isfinite(stored) | (stored < NO_HEIGHT_BELOW) | (stored == raster.nodata) | (stored == 0)
    stored *= np.array(raster.scales, np.float32)[:, None, None]
    stored += np.array(raster.offsets, np.float32)[:, None, None]
    stored[blank] = 0
    stored[:, blank.all(axis=0)] = np.nan
    return stored


@dataclass(frozen=True)
class Spectra:
    sensor: Sensor
    sources: list[Source]
    frame: Frame

    def on(self, grid: Grid) -> np.ndarray:
        """(band, row, col), NaN without data."""
        sources = touching(self.sources, grid.bounds, self.sensor.kind)
        if self.sensor.kind == "spectral":
            return read_layer(sources, grid, self.frame, self.sensor.bands, _cube)
        return read_colours(sources, grid, self.frame)[[COLOURS.index(colour) for colour in self.sensor.colours]]

    def at(self, pixels: Pixels) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each window, of the pixels with data: their crowns, their spectra, and those of their east neighbours."""
        side = max(16, math.isqrt(WINDOW_VALUES // self.sensor.bands))
        window = (pixels.row // side << 32) + pixels.col // side
        order = np.argsort(window, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(window[order])) + 1) if len(order) else []:
            crown, row, col = (values[members] for values in pixels)
            top, left = int(row.min()), int(col.min())
            values = self.on(Grid(left, top, int(col.max()) - left + 2, int(row.max()) - top + 1, self.sensor.pixel_m))
            known = np.isfinite(values).all(axis=0)[row - top, col - left]
            row, col = row[known] - top, col[known] - left
            yield crown[known], values[:, row, col].T, values[:, row, col + 1].T
