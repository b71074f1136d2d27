"""Samples of the public surveys and of generated scenes, cut once and kept in a work folder."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import shapely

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
from crownflow.training.samples import Sample, load_samples, save_samples

FINE, COARSE = 0.2, 0.4
GENERATED_SCENES = 10


def _layers(survey: Survey, bounds: Bounds, *, flatten_roofs: bool = True) -> Layers:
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
        layers = _layers(survey, bounds.buffer(2).snap(1), flatten_roofs=flatten_roofs)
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
    layers = _layers(survey, bounds.snap(1))
    trees = maxima.detect(layers, Maxima(smoothing=0.8, window=3.0, min_prominence=0, envelope=0))
    labels = Labels(trees.polygons, np.ones(len(trees)), np.array([shapely.box(*bounds)]), np.empty(0, object))
    yield cut_sample(layers, bounds, labels, pixel)


def samples_of(name: str, data: Path, work: Path, pixel: float = FINE) -> list[Sample]:
    path = work / "samples" / f"{name}-{pixel}.npz"
    if not path.exists():
        special: dict[str, Callable[[], Iterator[Sample | None]]] = {
            "generated": lambda: _generated(pixel),
            "berlin-cir": lambda: _model_labelled(data / name, pixel),
        }
        cut = special[name]() if name in special else _labelled(data / name, pixel)
        save_samples(path, [sample for sample in cut if sample])
    return load_samples([path])
