"""Reading any window of a raster layer onto a grid of the survey, whatever its own grid and CRS."""

import math
from collections.abc import Callable

import numpy as np
import rasterio
from affine import Affine
from rasterio.enums import MaskFlags, Resampling
from rasterio.warp import reproject
from rasterio.windows import Window

from crownflow.survey.frame import Frame
from crownflow.survey.grid import Bounds, Grid, regrid
from crownflow.survey.raster_header import open_raster
from crownflow.survey.source import COLOURS, Source

READ_SIDE = 2048  # source pixels read at once, which bounds memory for drone imagery
MARGIN = 8  # source pixels around a window, for interpolation and for telling collars from highlights
COLLAR_SIDE = 7
NO_HEIGHT_BELOW, NO_HEIGHT_ABOVE = -998.0, 9000.0  # undeclared nodata such as -9999 or 32767
WindowReader = Callable[[rasterio.DatasetReader, Window, Source], np.ndarray]


def _window(raster: rasterio.DatasetReader, bounds: Bounds) -> Window | None:
    inverse = ~raster.transform
    cols, rows = zip(*(inverse @ (x, y) for x in bounds[::2] for y in bounds[1::2]))
    col0, row0 = (max(0, math.floor(min(values)) - MARGIN) for values in (cols, rows))
    col1, row1 = min(raster.width, math.ceil(max(cols)) + MARGIN), min(raster.height, math.ceil(max(rows)) + MARGIN)
    return Window(col0, row0, col1 - col0, row1 - row0) if col1 > col0 and row1 > row0 else None


def _aligned(values: np.ndarray, transform: Affine, target: Affine, shape: tuple[int, int]) -> np.ndarray | None:
    """Plain slicing and averaging where each target pixel is a whole block of source pixels."""
    step = ~transform @ target
    factor, col, row = round(step.a), round(step.c), round(step.f)
    drift = max(abs(step.a - factor), abs(step.e - factor), abs(step.b), abs(step.d)) * max(shape)
    if factor < 1 or max(drift, abs(step.c - col), abs(step.f - row)) > 1e-3:
        return None
    wanted = Grid(col, row, shape[1] * factor, shape[0] * factor, 1)
    values = regrid(values, Grid(0, 0, values.shape[2], values.shape[1], 1), wanted)
    if factor == 1:
        return values
    total: np.ndarray = sum(values[:, i::factor, j::factor] for i in range(factor) for j in range(factor))  # type: ignore[assignment]
    return total / np.float32(factor**2)


def resample(values: np.ndarray, transform: Affine, crs: str, grid: Grid, frame: Frame, *, finer: bool) -> np.ndarray:
    """(band, row, col) values on `grid`: averaged where they are finer, interpolated where they are not."""
    target = frame.transform_of(grid)
    if crs == frame.crs and (sliced := _aligned(values, transform, target, grid.shape)) is not None:
        return sliced
    out = np.full((len(values), *grid.shape), np.nan, np.float32)
    reproject(
        values,
        out,
        src_transform=transform,
        src_crs=crs,
        src_nodata=np.nan,
        dst_transform=target,
        dst_crs=frame.crs,
        dst_nodata=np.nan,
        resampling=Resampling.average if finer else Resampling.bilinear,
        XSCALE=1,  # GDAL would otherwise size its kernel by the window, which makes seams
        YSCALE=1,
    )
    return out


def read_layer(sources: list[Source], grid: Grid, frame: Frame, count: int, read: WindowReader) -> np.ndarray:
    """(count, row, col) values, NaN without data. Where files overlap, the finest comes first."""
    out = np.full((count, *grid.shape), np.nan, np.float32)
    for source in sorted(sources, key=lambda source: (round(source.pixel, 3), source.path)):
        if not (shared := grid.overlap(Grid.covering(source.bounds, grid.pixel))):
            continue
        side = max(16, int(READ_SIDE * min(1, source.pixel / grid.pixel) * min(1, math.sqrt(4 / count))))
        with open_raster(source.path) as raster:
            for block in shared.blocks(side):
                if window := _window(raster, frame.bounds_in(source.crs, block.bounds)):
                    transform = raster.transform @ Affine.translation(window.col_off, window.row_off)
                    finer = source.pixel < 0.75 * grid.pixel
                    values = resample(read(raster, window, source), transform, source.crs, block, frame, finer=finer)
                    view = out[(slice(None), *grid.slices(block))]
                    np.copyto(view, values, where=np.isnan(view).all(axis=0))
    return out


def _heights(raster: rasterio.DatasetReader, window: Window, source: Source) -> np.ndarray:
    stored = raster.read([1], window=window, masked=True).astype(np.float32).filled(np.nan)
    stored[stored < NO_HEIGHT_BELOW] = np.nan
    metres = (stored * np.float32(raster.scales[0]) + np.float32(raster.offsets[0])) * np.float32(source.z_unit)
    metres[metres > NO_HEIGHT_ABOVE] = np.nan
    # Inside a canopy model, no value means no vegetation.
    return np.nan_to_num(metres).clip(0) if source.kind == "chm" else metres


def read_heights(sources: list[Source], grid: Grid, frame: Frame) -> np.ndarray:
    """(row, col) heights in metres."""
    return read_layer(sources, grid, frame, 1, _heights)[0]


def _collar(blank: np.ndarray) -> np.ndarray:
    """Blank pixels that form areas. Single ones are highlights or deep shadow, whatever nodata says."""
    if blank.sum() < COLLAR_SIDE**2:
        return np.zeros_like(blank)
    from scipy.ndimage import maximum_filter, minimum_filter

    return blank & maximum_filter(minimum_filter(blank, COLLAR_SIDE), 2 * COLLAR_SIDE + 1)


def _colours(raster: rasterio.DatasetReader, window: Window, source: Source) -> np.ndarray:
    present = [index for index, colour in enumerate(COLOURS) if colour in source.bands]
    stored = raster.read([source.bands[COLOURS[index]] for index in present], window=window)
    low, high = stored.min(axis=0), stored.max(axis=0)
    missing = _collar((low == high) & ((low == 0) | (low == source.white)))
    if raster.nodata not in (None, 0, source.white):
        missing |= (low == high) & (low == raster.nodata)
    if "alpha" in source.bands:
        missing |= raster.read(source.bands["alpha"], window=window) == 0
    elif raster.mask_flag_enums[0] == [MaskFlags.per_dataset]:
        missing |= raster.read_masks(1, window=window) == 0
    out = np.full((len(COLOURS), *missing.shape), np.nan, np.float32)
    out[present] = np.where(missing | ~(low > NO_HEIGHT_BELOW), np.float32(np.nan), stored / np.float32(source.white))
    return out


def read_colours(sources: list[Source], grid: Grid, frame: Frame) -> np.ndarray:
    """(4, row, col) red, green, blue and near infrared from 0 to 1. A band that is missing is NaN."""
    return read_layer([source for source in sources if source.bands], grid, frame, len(COLOURS), _colours)
