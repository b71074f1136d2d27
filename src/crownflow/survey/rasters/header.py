"""Headers of images and height rasters, with a small sample of their pixels."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from crownflow.errors import SurveyError
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds
from crownflow.survey.holes import NoPositionError
from crownflow.survey.offline import NO_NETWORK
from crownflow.survey.rasters.bands import UNNAMED, colour_named
from crownflow.survey.rasters.companions import side_file, vrt_sources
from crownflow.survey.rasters.containment import check_raster, refuse_overview_file, side_rasters
from crownflow.survey.rasters.sample import (
    coloured,
    heights_of,
    looks_grey,
    looks_infrared,
    looks_like_alpha,
    sample_pixels,
    sampled_bands,
    white_collar,
    zero_is_no_height,
)
from crownflow.survey.source import HEIGHT_RASTERS, Header

LENGTH_UNITS = {
    **dict.fromkeys(["m", "metre", "meter", "metres", "meters"], 1.0),
    **dict.fromkeys(["cm", "centimetre", "centimeter", "centimetres", "centimeters"], 0.01),
    **dict.fromkeys(["dm", "decimetre", "decimeter"], 0.1),
    **dict.fromkeys(["mm", "millimetre", "millimeter"], 0.001),
    **dict.fromkeys(["ft", "foot", "feet", "international foot"], 0.3048),
    **dict.fromkeys(["us-ft", "ftus", "us survey foot", "us survey feet", "foot_us"], 1200 / 3937),
}
# Formats that hold their own pixels. Others, such as a WMS description under any name, would fetch them.
DRIVERS = ["GTiff", "VRT", "JP2OpenJPEG", "AAIGrid", "HFA", "PNG", "JPEG", "ENVI", "EHdr", "AIG", "GPKG", "netCDF"]
_OPTIONS = {
    "GDAL_CACHEMAX": 128 << 20,  # rasterio takes bytes, where GDAL itself would take megabytes
    "GTIFF_REPORT_COMPD_CS": "YES",
    **NO_NETWORK,
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # a JPEG that is cut off would otherwise end in grey
}


@contextmanager
def open_raster(path: PathLike, **options: int) -> Iterator[rasterio.DatasetReader]:
    vrt_sources(Path(path))  # refuses remote ones
    check_raster(Path(path))
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), rasterio.Env(**_OPTIONS):
            with rasterio.DatasetReader(Path(path).absolute(), driver=DRIVERS, **options) as raster:
                refuse_overview_file(Path(path), raster.tags(ns="OVERVIEWS"))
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


def _band_names(raster: rasterio.DatasetReader, sample: np.ndarray) -> list[str]:
    names = []
    for index, (text, role) in enumerate(zip(raster.descriptions, raster.colorinterp)):
        numbered = re.fullmatch(r"(band|layer|channel|b)?[ _]?\d*", text or "", re.IGNORECASE)
        name = role.name if numbered or (role.name == "alpha" and not colour_named(text)) else text.lower()
        if name in ("alpha", *UNNAMED) and 3 <= index < len(sample) == raster.count and sample.size:
            # Writers flag any fourth band as alpha, and leave real ones unflagged.
            if not looks_like_alpha(sample[index]):
                name = "undefined"
            elif name != "alpha":
                name = "alpha" if sample[index].any() else "empty"
        names.append(name)
    return names


def _image_facts(raster: rasterio.DatasetReader) -> dict[str, Any]:
    whole = sample_pixels(raster)
    sample = coloured(whole)
    names = _band_names(raster, sample)
    measured = sample[[name != "alpha" for name in names]] if len(sample) == len(names) else sample
    brightest = float(np.percentile(measured, 99.9)) if measured.size else 0.0
    collar = white_collar(raster, brightest or 1) if raster.count <= len(whole) else None
    notes = []
    if collar is not None and collar != raster.nodata:
        notes.append(f"Areas of {collar:g} in every band reach the image's edge, and were read as no data.")
    if raster.nodata != 0 and (whole[:3] == 0).all(axis=0).sum() > 0.01 * whole.shape[1]:
        notes.append("Areas of 0 in every band were read as no data.")
    bits = int(raster.tags(1, "IMAGE_STRUCTURE").get("NBITS", 0)) if raster.dtypes[0] == "uint16" else 0
    return {
        "band_names": names,
        "brightest": 2.0**bits - 1 if bits else brightest,
        "looks_infrared": len(sample) == len(names) and looks_infrared(sample),
        "looks_grey": len(sample) == len(names) and looks_grey(whole[:, (whole[:3] > 0).any(axis=0)]),
        "levels": [
            [band, *np.percentile(values, [50, 90, 99.9]).tolist()]
            for band, values in zip(sampled_bands(raster), sample[:, (sample[:3] > 0).any(axis=0)])
            if values.size
        ],
        "collar": collar,
        "notes": notes,
    }


def _height_facts(raster: rasterio.DatasetReader, kind: str) -> dict[str, Any]:
    heights = heights_of(sample_pixels(raster)[0], raster)
    heights = heights[~np.isnan(heights)]
    zero = kind != "chm" and zero_is_no_height(heights)
    plausible = heights[heights != 0]
    note = "Heights of exactly 0 lie far below the rest, and were read as no data."
    return {
        "band_names": [role.name for role in raster.colorinterp],
        "brightest": float(np.percentile(plausible, 90)) if plausible.size else 0.0,
        "collar": 0.0 if zero else None,
        "notes": [note] if zero and 0 in heights else [],
    }


def _pixel_facts(path: Path, raster: rasterio.DatasetReader, kind: str) -> dict[str, Any]:
    facts = partial(_height_facts, kind=kind) if kind in HEIGHT_RASTERS else _image_facts
    if raster.driver != "JP2OpenJPEG" or not (factors := raster.overviews(1)) or max(raster.shape) < 2048:
        return facts(raster)
    # Each window of JPEG 2000 costs a whole block, and a coarse level next to nothing.
    raster.read(1, window=Window(raster.width - 1, raster.height - 1, 1, 1))
    with open_raster(path, overview_level=min(2, len(factors) - 1)) as coarse:
        return facts(coarse)


def crs_text(path: Path, raster: rasterio.DatasetReader) -> str | None:
    if raster.crs:
        return str(raster.crs.to_wkt())
    beside = side_file(path, ".prj")  # GDAL ignores it beside a TIFF, JPEG or PNG
    return beside.read_text("utf-8-sig", "replace") if beside else None


def outline_of(raster: rasterio.DatasetReader) -> Bounds:
    corners = [raster.transform @ (col, row) for col in (0, raster.width) for row in (0, raster.height)]
    return Bounds.around((x, y, x, y) for x, y in corners)


def read_raster_header(path: Path, kind: str = "imagery") -> Header:
    from crownflow.survey.crs import split_crs

    check_raster(path)
    sources = vrt_sources(path)
    sides = [side for raster in (path, *sources) for side in side_rasters(raster) if side.is_file()]
    for other in [*sources, *(side for side in sides if side.stat().st_size)]:
        with open_raster(other):  # GDAL would open it with any driver
            pass
    with open_raster(path) as raster:
        if not raster.count:
            raise SurveyError(f"{path}: it holds several rasters, or none. Export the one to use as GeoTIFF.")
        if raster.transform.is_identity or not 0 < abs(raster.transform.determinant) < math.inf:
            remedy = "Rectify it with gdalwarp" if raster.gcps[0] or raster.rpcs else "Add its world file"
            remedy += ", or export it as GeoTIFF."
            if kind == "imagery":
                remedy += " To count the trees of a plain photo, set `pixel_size` to the metres that a pixel covers."
            raise NoPositionError(f"{path}: it has no position on the map. {remedy}")
        crs, z_unit = split_crs(crs_text(path, raster))
        return Header(
            bounds=outline_of(raster),
            crs=crs,
            z_unit=LENGTH_UNITS.get((raster.units[0] or "").strip().lower(), z_unit),
            count=raster.width * raster.height,
            pixel=math.sqrt(abs(raster.transform.determinant)),
            dtype=raster.dtypes[0],
            wavelengths=_wavelengths(raster),
            **_pixel_facts(path, raster, kind),
        )
