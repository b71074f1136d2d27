"""From a data set of the manifest to samples, by its kind of label. A sample's `group` modulo 3 is its fold."""

import re
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
from manifest import DataSet
from PIL import Image
from scipy import ndimage
from stands import make_stand

from crownflow.config.loading import load_config
from crownflow.config.settings import Config
from crownflow.demo.writing import write_demo
from crownflow.detectors import maxima
from crownflow.detectors.fusion.settings import CELL
from crownflow.detectors.maxima import Maxima
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.height import height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.settings import Masks
from crownflow.layers.store import Layers
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.samples import CHANNELS, Sample, stack
from crownflow.survey.catalogue import Survey, open_survey
from crownflow.survey.source import touching
from crownflow.survey.vectors.annotations import read_annotations

FINEST = 0.07  # metres; finer photos are shrunk to it
CROWN_PIXEL = 0.1  # metres, of the pictures of single crowns
NOTHING = np.empty(0, object)
Samples = Iterator[Sample | None]


def survey_in(folder: Path, entry: DataSet) -> Survey:
    return open_survey(load_config({"data": folder} | entry.settings))


def layers_of(survey: Survey, bounds: Bounds, *, flatten_roofs: bool = True) -> Layers:
    sources, grid = touching(survey.sources, bounds, "lidar", "chm", "imagery"), Grid.covering(bounds, CELL)
    arrays = {}
    if survey.height_kind:
        with tempfile.TemporaryDirectory() as folder:
            points = Path(folder, "points.zip")
            reduce_lidar(touching(sources, bounds, "lidar"), survey.frame, grid.pixel, points)
            arrays = height_layers(bounds, sources, survey.frame, Config().height, point_grids=[points])
    if arrays:
        arrays |= mask_layers(Layers(grid, arrays), {}, Masks(roof_returns=flatten_roofs))
    return Layers(grid, arrays, sources=sources, frame=survey.frame)


def groups_of(names: list[str], entry: DataSet) -> list[int]:
    """One number for each plot, or for each site: the part of a plot's name that the pattern `folds` matches."""
    if entry.folds in ("", "plot"):
        return list(range(len(names)))
    sites = [match[0] if (match := re.search(entry.folds, name)) else name for name in names]
    return np.unique(sites, return_inverse=True)[1].tolist()


def _pixel(survey: Survey, pixel: float | None) -> float:
    return pixel or round(max(survey.image_pixel or CELL, FINEST), 2)


def _drawn(folder: Path, entry: DataSet, pixel: float | None, *, flatten_roofs: bool = True) -> Samples:
    survey = survey_in(folder, entry)
    labels = Labels.of(read_annotations(folder / entry.file, survey.frame))
    by_site = entry.folds not in ("", "plot")
    names = pyogrio.read_dataframe(folder / entry.file, layer="plots")["plot"] if by_site else labels.plots
    for group, plot in zip(groups_of(list(names), entry), labels.plots, strict=True):
        bounds = Bounds(*plot.bounds)
        layers = layers_of(survey, bounds.buffer(2).snap(1), flatten_roofs=flatten_roofs)
        yield cut_sample(layers, bounds, labels, _pixel(survey, pixel), group=group)


def _detections(folder: Path, entry: DataSet, pixel: float | None) -> Samples:
    """Each image with another model's trees, whose column `plot` names it."""
    survey, boxes = survey_in(folder, entry), pyogrio.read_dataframe(folder / entry.file)
    for number, source in enumerate(survey.of("imagery")):
        shapes = boxes[boxes["plot"] == Path(source.path).stem].geometry.to_numpy()
        labels = Labels(shapes, np.ones(len(shapes)), np.array([shapely.box(*source.bounds)]), NOTHING)
        layers = Layers(Grid.covering(source.bounds, CELL), sources=[source], frame=survey.frame)
        yield cut_sample(layers, source.bounds, labels, _pixel(survey, pixel), group=number) if len(shapes) else None


def _maxima(folder: Path, entry: DataSet, pixel: float | None) -> Samples:
    """With crowns from the survey's own canopy model."""
    survey = survey_in(folder, entry)
    for source in survey.of("chm"):
        layers = layers_of(survey, source.bounds.snap(1))
        trees = maxima.detect(layers, Maxima(smoothing=0.8, window=3.0, min_prominence=0, envelope=0))
        labels = Labels(trees.polygons, np.ones(len(trees)), np.array([shapely.box(*source.bounds)]), NOTHING)
        yield cut_sample(layers, source.bounds, labels, _pixel(survey, pixel))


def _plain(values: np.ndarray, pixel: float, group: int = 0) -> Sample:
    """Without any label."""
    shape = values.shape[1:]
    values = np.concatenate([values, np.full((len(CHANNELS) - len(values), *shape), np.nan)]).astype(np.float16)
    boxes, trust = np.empty((0, 4), np.float32), np.empty((0, 2), np.float32)
    unknown, bounds = np.full(shape, np.nan, np.float16), np.array([0, 0, shape[1] * pixel, shape[0] * pixel])
    return Sample(values, np.zeros(shape, bool), unknown, boxes, trust, bounds, np.array(group))


def _unlabelled(folder: Path, entry: DataSet, pixel: float | None) -> Samples:
    """Its heights teach the canopy, and its photos the compact network."""
    survey = survey_in(folder, entry)
    for source in survey.of("imagery"):
        grid = Grid.covering(source.bounds, _pixel(survey, pixel))
        yield _plain(stack(layers_of(survey, source.bounds.snap(1)), grid), grid.pixel)


def _canopy_masks(folder: Path, entry: DataSet, pixel: float | None) -> Samples:
    """Open ground holds no tree's centre. A stand holds some, but nobody drew them."""
    for number, path in enumerate(sorted((folder / "canopy").glob("*.tif"))):
        bands = []
        for kind in ("imagery", "cir", "canopy"):
            with rasterio.open(folder / kind / path.name) as raster:
                bands.append(raster.read())
                metres = round(raster.res[0], 2)
        rgb, cir, canopy = bands
        sample = _plain(np.concatenate([rgb, cir[:1]]) / 255, metres, number)
        is_open = ~ndimage.binary_dilation(canopy[0], iterations=8)
        yield replace(sample, supervised=is_open, crowns=canopy[0].astype(np.float16))


def _single_crowns(folder: Path, entry: DataSet, pixel: float | None) -> Samples:
    """From SITE/dead/ and SITE/alive/ in a zip. `margins` are cut off, or their width would give the answer away."""
    with zipfile.ZipFile(next(folder.glob("*.zip"))) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        for name, group in zip(names, groups_of(names, entry)):
            picture, state = np.asarray(Image.open(archive.open(name)).convert("RGB")), name.split("/")[1]
            size, margin = np.array(picture.shape[1::-1]), entry.margins[state]
            yield replace(
                _plain(picture.transpose(2, 0, 1) / 255, CROWN_PIXEL, group),
                boxes=np.array([[*(margin * size), *((1 - margin) * size)]], np.float32),
                trust=np.array([[1, 0.5]], np.float32),
                dead=np.array([state == "dead"], np.float32),
            )


def _generated_scenes(entry: DataSet, pixel: float | None) -> Samples:
    for seed in range(1, entry.count + 1):  # seed 0 is the demo
        with tempfile.TemporaryDirectory() as folder:
            write_demo(Path(folder, "scene"), seed=seed, side=160)
            yield from _drawn(Path(folder, "scene"), entry, pixel, flatten_roofs=seed % 2 == 0)


READERS = {
    "drawn": _drawn,
    "detections": _detections,
    "maxima": _maxima,
    "canopy": _canopy_masks,
    "none": _unlabelled,
    "single-crowns": _single_crowns,
}


def samples_of(entry: DataSet, data: Path, pixel: float | None) -> list[Sample]:
    """In pixels of that size, or in the photos' own."""
    if entry.labels == "generated-stands":
        return [make_stand(seed) for seed in range(entry.count)]
    if entry.labels == "generated-scenes":
        cut = _generated_scenes(entry, pixel)
    else:
        cut = (sample for folder in entry.folders(data) for sample in READERS[entry.labels](folder, entry, pixel))
    return [replace(each, dead=np.zeros(len(each.boxes))) if entry.alive else each for each in cut if each]
