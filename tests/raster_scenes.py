"""Small rasters of a generated wood on a slope, and what a survey makes of its files."""

from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

from crownflow.config.loading import load_config
from crownflow.geometry.grid import Bounds, Grid
from crownflow.survey.catalogue import open_survey
from crownflow.survey.rasters.reading import read_colours, read_heights

CRS, WEST, SOUTH, SIDE = "EPSG:32633", 400_000, 5_800_000, 60
GRID = Grid.covering(Bounds(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE), 1)
_random, (_rows, _cols) = np.random.default_rng(0), np.indices(GRID.shape)
_tops = zip(*_random.uniform(0, SIDE, (2, 25)), _random.uniform(10, 25, 25))
CHM = np.max([np.where((d := np.hypot(_rows - r, _cols - c)) < 4, h - d**2 / 3, 0) for r, c, h in _tops], axis=0)
CHM = CHM.round(2).astype(np.float32)
DTM = (400 + 0.25 * _cols + 0.5 * (_rows // 10)).astype(np.float32)
DSM = DTM + CHM
_light = 1 + 0.25 * ndimage.gaussian_filter(_random.normal(0, 3.5, GRID.shape), 1)
PHOTO = np.where(CHM > 0, np.reshape([90, 130, 80, 190], (4, 1, 1)), np.reshape([150, 135, 120, 140], (4, 1, 1)))
PHOTO = (PHOTO * _light).clip(1, 254).astype(np.uint8)  # red, green, blue and near infrared
RGB = PHOTO[:3]


def save(path, values, *, east=0, pixel=1, crs=CRS, placed=True, **options):
    values = values[None] if values.ndim == 2 else values
    path.parent.mkdir(parents=True, exist_ok=True)
    transform = Affine(pixel, 0, WEST + east, 0, -pixel, SOUTH + SIDE) if placed else None
    shape = values.shape[::-1]
    with rasterio.open(path, "w", None, *shape, crs if placed else None, transform, values.dtype, **options) as raster:
        raster.write(values)
    return path


def survey_of(data, work=None, **settings):
    return open_survey(load_config({"data": data, **settings}), work and work / "headers.json")


def used(survey):
    return {Path(source.path).name: source.kind for source in survey.sources}


def left_out(survey):
    """Whether each unused file gets a warning."""
    return {d.path.name: d.doubtful for d in survey.decisions if d.text.startswith("Not used")}


def heights_of(survey, kind):
    return read_heights(survey.of(kind), GRID, survey.frame)


def colours_of(survey):
    return read_colours(survey.of("imagery"), GRID, survey.frame)
