"""What a few of a raster's pixels tell that its header does not."""

import numpy as np
import rasterio
from rasterio.windows import Window

WHOLE_SIDE = 600  # pixels; a smaller raster is read whole
SAMPLE_SIDE, PROBE_SIDE = 192, 4
_SPREAD = ((0.1, 0.1), (0.8, 0.25), (0.5, 0.5), (0.25, 0.8), (1, 1))  # the last proves that the file is whole
_RIM = [(across, down) for down in (0, 0.5, 1) for across in (0, 0.5, 1) if (across, down) != (0.5, 0.5)]
HEIGHT_MARKS = (-99999, -32767, -9999, -999)  # stand for nodata, often without saying so
LOWEST_GROUND, HIGHEST_GROUND = -500.0, 9000.0  # metres
GREY_TINT = 0.02  # of the spread in brightness; the dullest colour photos have over twice as much
DRY_LAND = 5.0  # where all other heights lie above this, an exact 0 is no height


def _pieces(raster: rasterio.DatasetReader, bands: list[int], places: list, side: int) -> list[np.ndarray]:
    width, height = min(side, raster.width), min(side, raster.height)
    corners = [(int(across * (raster.width - width)), int(down * (raster.height - height))) for across, down in places]
    windows = [Window(col, row, width, height) for col, row in dict.fromkeys(corners)]
    return [raster.read(bands, window=window).reshape(len(bands), -1) for window in windows]


def sampled_bands(raster: rasterio.DatasetReader) -> list[int]:
    return list(raster.indexes[:: raster.count // 8 if raster.count > 16 else 1])


def sample_pixels(raster: rasterio.DatasetReader) -> np.ndarray:
    """(band, pixel) stored values of the pixels with data. Of a cube, only some bands."""
    side = WHOLE_SIDE if max(raster.shape) <= WHOLE_SIDE else SAMPLE_SIDE
    values = np.concatenate(_pieces(raster, sampled_bands(raster), list(_SPREAD), side), axis=1)
    values = values[:, :: 1 + 2 * (values.shape[1] // 100_000)]
    return values[:, np.isfinite(values).all(axis=0) & ~(values[:3] == raster.nodata).all(axis=0)]


def heights_of(stored: np.ndarray, raster: rasterio.DatasetReader) -> np.ndarray:
    """Stored values with the raster's scale and offset, and NaN for the usual marks of nodata."""
    marks: tuple[int, ...] = HEIGHT_MARKS
    if stored.dtype.kind in "iu":
        limits = np.iinfo(stored.dtype)
        marks += (limits.max, limits.min) if limits.min else (limits.max,)
    else:
        marks += (9999, 32767, 65535)
    missing = ~(abs(stored) < 1e9)
    for mark in marks:
        missing |= stored == mark
    values = np.where(missing, np.float32(np.nan), stored).astype(np.float32, copy=False)
    return values * np.float32(raster.scales[0]) + np.float32(raster.offsets[0])


def coloured(sample: np.ndarray) -> np.ndarray:
    """Without collars and highlights, which are the same in every band. In a grey image, they are the extremes."""
    bands = sample[:3] if len(sample) > 2 else sample[:1]
    if (tinted := bands.min(axis=0) != bands.max(axis=0)).any() or not sample.size:
        return sample[:, tinted]
    return sample[:, (sample[0] > max(0, sample[0].min())) & (sample[0] < sample[0].max())]


def white_collar(raster: rasterio.DatasetReader, brightest: float) -> float | None:
    """The bright value that fills the image's rim, if any. Without one, white areas are roofs, sand or snow."""
    for piece in _pieces(raster, list(raster.indexes[:3]), _RIM, PROBE_SIDE):
        if piece.min() == piece.max() >= brightest > 0:
            return float(piece.max())
    return None


def zero_is_no_height(heights: np.ndarray) -> bool:
    others = heights[(heights != 0) & ~np.isnan(heights)]
    return bool(others.size and np.percentile(others, 0.5) > DRY_LAND)


def looks_infrared(sample: np.ndarray) -> bool:
    """False colour shows sunlit plants crimson. Red roofs and soils are orange: they have less blue than green."""
    if len(sample) < 3 or sample.shape[1] < 100:
        return False
    first, second, third = sample[:3].astype(np.float32)
    crimson = (first > 1.6 * second) & (first > 1.25 * third) & (third > 0.9 * second) & (first > np.median(first))
    return bool(crimson.mean() > 0.025)


def looks_grey(sample: np.ndarray) -> bool:
    """The brightness alone tells each colour, as in a grey or a sepia print that was saved as RGB."""
    if len(sample) < 3 or sample.shape[1] < 100:
        return False
    colours = sample[:3, :: 1 + sample.shape[1] // 5000].astype(np.float64)
    brightness = colours.mean(axis=0)
    if not (spread := brightness.std()):
        return False
    curve = np.vander((brightness - brightness.mean()) / spread, 3)
    tint = colours.T - curve @ np.linalg.lstsq(curve, colours.T)[0]
    return bool(tint.std() < GREY_TINT * spread)


def looks_like_alpha(band: np.ndarray) -> bool:
    """Transparency is mostly at its maximum, even with a feathered edge. No measured band is."""
    shown = band[band != 0]
    return not shown.size or bool((shown == shown.max()).mean() > 0.5)
