"""Local maxima, each with the crown radius that the labels have on average."""

from pathlib import Path

import numpy as np
from crownflow.detectors.typical.training import TypicalTrainer
from safetensors.numpy import load_file

from crownflow.detectors import maxima
from crownflow.detectors.base import LearnedDetector
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.learning.labels import Labels
from crownflow.learning.model import Model, read_card, weights_path
from crownflow.learning.stages import TrainingSet
from crownflow.settings import Section, setting


class Typical(Section):
    scale: float = setting(1.0, "factor on the learned radius", "inference", gt=0)


class TypicalDetector(LearnedDetector[Typical]):
    name = "typical"
    summary = "local maxima with crowns of the typical size"
    method = "as local maxima, with crowns of a learned size"
    section = Typical
    needs = ("height",)
    pixels = (0.5,)
    rasters = ("canopy",)

    def pseudo_labels(self, layers: Layers, window: Bounds, settings: Typical, shift: Shift, model: object) -> Labels:
        from crownflow.detectors.pseudo_labels import as_labels, moved

        return as_labels(moved(maxima.detect(layers, maxima.Maxima()), shift), layers, window, shift)

    def trainer(self, training_set: TrainingSet, settings: Typical) -> TypicalTrainer:
        return TypicalTrainer(training_set)

    def load_model(self, folder: Path, pixel: float, shift: Shift) -> Model[float]:
        radius = load_file(weights_path(folder, self.name))["radius"].item()
        return Model(radius, read_card(folder, self.name), pixel, shift)

    def detect(self, layers: Layers, settings: Typical, model: Model[float]) -> Trees:
        layers.arrays["canopy"] = (layers["chm"] > 0).astype(np.uint8)
        tops = maxima.detect(layers, maxima.Maxima())
        radii = np.full(len(tops), settings.scale * model.estimator)
        return Trees.discs(tops.x, tops.y, radii, tops.height, tops.score)


DETECTOR = TypicalDetector()
