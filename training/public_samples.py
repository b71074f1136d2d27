"""Samples of the public surveys and of generated scenes, cut once and kept in a work folder."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
from scipy import ndimage

from crownflow.config.loading import load_config
from crownflow.config.settings import Config
from crownflow.demo.writing import write_demo
from crownflow.detectors import maxima
from crownflow.detectors.maxima import Maxima
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.height import height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.settings import Masks
from crownflow.layers.store import Layers
from crownflow.survey.catalogue import Survey, open_survey
from crownflow.survey.source import touching
from crownflow.survey.vectors.annotations import read_annotations
from crownflow.training.labels import Labels, cut_sample
from crownflow.training.samples import HEIGHT, Sample, load_samples, save_samples, stack

FINE, COARSE = 0.2, 0.4
GENERATED_SCENES = 10
TALL = 10.0  # metres; stands in for canopy whose height is unknown
NOTHING = np.empty(0, object)


def layers_of(survey: Survey, bounds: Bounds, *, flatten_roofs: bool = True) -> Layers:
    sources, grid = touching(survey.sources, bounds, "lidar", "chm", "imagery"), Grid.covering(bounds, 0.5)
    with tempfile.TemporaryDirectory() as folder:
        points = Path(folder, "points.zip")
        reduce_lidar(touching(sources, bounds, "lidar"), survey.frame, grid.pixel, points)
        arrays = height_layers(bounds, sources, survey.frame, Config().height, point_grids=[points])
    if arrays:
        masks = mask_layers(Layers(grid, arrays), {}, Masks(roof_returns=flatten_roofs))
        arrays |= masks
    return Layers(grid, arrays, sources=sources, frame=survey.frame)


def _labelled(folder: Path, pixel: float, *, flatten_roofs: bool = True) -> Iterator[Sample | None]:
    survey = open_survey(load_config({"data": folder}))
    labels = Labels.of(read_annotations(folder / "reference.gpkg", survey.frame))
    for number, plot in enumerate(labels.plots):
        bounds = Bounds(*plot.bounds)
        layers = layers_of(survey, bounds.buffer(2).snap(1), flatten_roofs=flatten_roofs)
        yield cut_sample(layers, bounds, labels, pixel, group=number)


def _generated(pixel: float) -> Iterator[Sample | None]:
    for seed in range(1, GENERATED_SCENES + 1):  # seed 0 is the demo
        with tempfile.TemporaryDirectory() as folder:
            write_demo(Path(folder, "scene"), seed=seed, side=160)
            yield from _labelled(Path(folder, "scene"), pixel, flatten_roofs=seed % 2 == 0)


def _model_labelled(folder: Path, pixel: float) -> Iterator[Sample | None]:
    """A real town in fine pixels, with crowns from its own canopy model."""
    survey = open_survey(load_config({"data": folder, "bands": "nir,red,green"}))
    bounds = survey.of("chm")[0].bounds
    layers = layers_of(survey, bounds.snap(1))
    trees = maxima.detect(layers, Maxima(smoothing=0.8, window=3.0, min_prominence=0, envelope=0))
    labels = Labels(trees.polygons, np.ones(len(trees)), np.array([shapely.box(*bounds)]), np.empty(0, object))
    yield cut_sample(layers, bounds, labels, pixel)


def _by_deepforest(folder: Path, pixel: float) -> Iterator[Sample | None]:
    """Each image with DeepForest's published detections as its labels."""
    survey = open_survey(load_config({"data": folder}))
    boxes = pyogrio.read_dataframe(folder / "deepforest.gpkg")
    for number, source in enumerate(survey.of("imagery")):
        shapes = boxes[boxes["plot"] == Path(source.path).stem].geometry.to_numpy()
        labels = Labels(shapes, np.ones(len(shapes)), np.array([shapely.box(*source.bounds)]), NOTHING)
        layers = Layers(Grid.covering(source.bounds, 0.5), sources=[source], frame=survey.frame)
        yield cut_sample(layers, source.bounds, labels, pixel, group=number) if len(shapes) else None


def _unlabelled(values: np.ndarray, pixel: float, group: int = 0) -> Sample:
    """It teaches the canopy alone, through its heights."""
    shape = values.shape[1:]
    bounds = np.array([0, 0, shape[1] * pixel, shape[0] * pixel])
    boxes, trust = np.empty((0, 4), np.float32), np.empty((0, 2), np.float32)
    unknown = np.full(shape, np.nan, np.float16)
    return Sample(values.astype(np.float16), np.zeros(shape, bool), unknown, boxes, trust, bounds, np.array(group))


def _with_canopy_masks(folder: Path) -> Iterator[Sample]:
    """Open ground holds no tree's centre. A stand holds some, but nobody drew them."""
    for number, path in enumerate(sorted((folder / "canopy").glob("*.tif"))):
        bands = []
        for kind in ("imagery", "cir", "canopy"):
            with rasterio.open(folder / kind / path.name) as raster:
                bands.append(raster.read())
        rgb, cir, canopy = bands
        sample = _unlabelled(np.concatenate([rgb / 255, cir[:1] / 255, canopy * TALL]), FINE, number)
        is_open = ~ndimage.binary_dilation(canopy[0], iterations=8)
        yield replace(sample, supervised=is_open, crowns=np.where(is_open, 0, np.nan).astype(np.float16))


def _with_canopy_model(folder: Path, pixel: float) -> Iterator[Sample]:
    survey = open_survey(load_config({"data": folder}))
    bounds = survey.of("imagery")[0].bounds
    yield _unlabelled(stack(layers_of(survey, bounds.snap(1)), Grid.covering(bounds, pixel)), pixel)


def with_guessed_canopy(sample: Sample) -> Sample:
    """For trees that are marked by points: canopy in their crowns, and none far from all of them."""
    in_crown = sample.crowns == 1
    is_far = ndimage.distance_transform_edt(~in_crown) * sample.pixel > 8 if in_crown.any() else ~in_crown
    values = sample.values.copy()
    values[HEIGHT] = np.where(in_crown, TALL, np.where(is_far & sample.supervised, 0, np.nan))
    return replace(sample, values=values)


def samples_of(name: str, data: Path, work: Path, pixel: float = FINE) -> list[Sample]:
    path = work / "samples" / f"{name}-{pixel}.npz"
    if not path.exists():
        special: dict[str, Callable[[], Iterator[Sample | None]]] = {
            "generated": lambda: _generated(pixel),
            "berlin-cir": lambda: _model_labelled(data / name, pixel),
            "flair": lambda: _with_canopy_masks(data / name),
            "bart-pair": lambda: _with_canopy_model(data / name, pixel),
        }
        if name in special:
            cut = special[name]()
        else:
            cut = (_by_deepforest if name.startswith("rough/") else _labelled)(data / name, pixel)
        save_samples(path, [sample for sample in cut if sample])
    return load_samples([path])
