"""Headers of images and height rasters, with a small sample of their pixels."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from crownflow.errors import SurveyError
from crownflow.files import PathLike
from crownflow.survey.grid import Bounds
from crownflow.survey.source import Header

LENGTH_UNITS = {
    **dict.fromkeys(["m", "metre", "meter", "metres", "meters"], 1.0),
    **dict.fromkeys(["cm", "centimetre", "centimeter"], 0.01),
    **dict.fromkeys(["ft", "foot", "feet", "international foot"], 0.3048),
    **dict.fromkeys(["us-ft", "ftus", "us survey foot", "foot_us"], 1200 / 3937),
}
SAMPLE_SIDE = 256


@contextmanager
def open_raster(path: PathLike) -> Iterator[rasterio.DatasetReader]:
    # No side files are written beside a survey, and a VRT cannot make GDAL fetch anything.
    options = {"GDAL_CACHEMAX": 128, "GTIFF_REPORT_COMPD_CS": "YES", "CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), rasterio.Env(**options):
            with rasterio.open(Path(path)) as raster:
                yield raster
    except RasterioError as error:
        raise SurveyError(
            f"{path}: this raster is cut off, damaged or not a raster ({error.__cause__ or error}). "
            "Copy or export it again, or remove it."
        ) from error


def _wavelengths(raster: rasterio.DatasetReader) -> list[float]:
    values = []
    for band, description in zip(raster.indexes, raster.descriptions):
        tags = {key.lower(): value for key, value in (raster.tags(band) | raster.tags(band, "IMAGERY")).items()}
        named = re.search(r"(\d+(?:\.\d+)?)\s*(nm|nanomet|um|µm|micromet)", description or "", re.IGNORECASE)
        stated = tags.get("wavelength") or tags.get("central_wavelength_um") or (named and named.group(1))
        if not (number := re.match(r"\s*\d+(\.\d+)?", stated or "")):
            return []
        values.append(float(number.group()))
    return values


def _sample(raster: rasterio.DatasetReader) -> np.ndarray:
    """(band, pixel) values from windows along the diagonal. The last one proves that the file is whole."""
    width, height = min(SAMPLE_SIDE, raster.width), min(SAMPLE_SIDE, raster.height)
    bands = list(raster.indexes[:: max(1, raster.count // 8)])
    corners = {(int(t * (raster.width - width)), int(t * (raster.height - height))) for t in (0.2, 0.5, 0.8, 1)}
    windows = [raster.read(bands, window=Window(col, row, width, height)) for col, row in sorted(corners)]
    values = np.concatenate([window.reshape(len(bands), -1) for window in windows], axis=1).astype(np.float64)
    return values[:, np.isfinite(values).all(axis=0) & ~(values == raster.nodata).all(axis=0)]


def _looks_infrared(sample: np.ndarray) -> bool:
    """False colour shows plants red and almost nothing green; in true colour some plants are green."""
    if len(sample) != 3 or sample.shape[1] < 100:
        return False
    first, second, third = sample
    reddish = (first > 1.25 * second) & (abs(second - third) < 0.15 * first)
    greenish = (second > 0.92 * first) & (second > 1.12 * third)  # olive counts too
    return bool(reddish.mean() > 0.1 and greenish.mean() < 0.02)


def _band_names(raster: rasterio.DatasetReader, sample: np.ndarray) -> list[str]:
    names = [(text or role.name).lower() for text, role in zip(raster.descriptions, raster.colorinterp)]
    for index, name in enumerate(names[: len(sample)]):
        if name == "alpha" and len(np.unique(sample[index])) > 16:  # writers flag any fourth band as alpha
            names[index] = "undefined"
    return names


def read_raster_header(path: Path) -> Header:
    from crownflow.survey.crs import split_crs

    with open_raster(path) as raster:
        if raster.transform.is_identity:
            raise SurveyError(f"{path}: it has no position on the map. Add its world file, or export it as GeoTIFF.")
        corners = [raster.transform @ (col, row) for col in (0, raster.width) for row in (0, raster.height)]
        crs, z_unit = split_crs(raster.crs.to_wkt() if raster.crs else None)
        sample = _sample(raster)
        return Header(
            bounds=Bounds.around((x, y, x, y) for x, y in corners),
            crs=crs,
            z_unit=LENGTH_UNITS.get((raster.units[0] or "").lower(), z_unit),
            count=raster.width * raster.height,
            pixel=math.sqrt(abs(raster.transform.determinant)),
            dtype=raster.dtypes[0],
            band_names=_band_names(raster, sample),
            wavelengths=_wavelengths(raster),
            brightest=float(np.percentile(sample, 99.9)) if sample.size else 0.0,
            looks_infrared=_looks_infrared(sample),
        )
