"""Weinstein et al. (2019): crown boxes from RGB, by a RetinaNet that first learns from the LiDAR's crowns."""

from pathlib import Path

from crownflow.detectors.base import LearnedDetector, RunInfo
from crownflow.detectors.retinanet.architecture import Architecture
from crownflow.detectors.retinanet.imagenet import find_weights
from crownflow.detectors.retinanet.settings import Retinanet
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels
from crownflow.training.model import Model
from crownflow.training.stages import Trainer
from crownflow.training.training_set import TrainingSet


class RetinanetDetector(LearnedDetector[Retinanet]):
    name = "retinanet"
    summary = "crown boxes from RGB, pretrained on the LiDAR's crowns"
    method = "by a RetinaNet that draws a box around each crown in the imagery (Weinstein et al. 2019)"
    section = Retinanet
    needs = ("rgb",)
    pixels = (0.2, 0.4)

    def seconds_per_km2(self, settings: Retinanet, run: RunInfo) -> float:
        return 150  # from the operations of a ResNet-50 at 0.2 m, not measured

    def check_model(self, settings: Retinanet, run: RunInfo, start: Path | None, *, trains: bool) -> None:
        if start:
            Architecture.stored_in(start)
        else:
            find_weights(settings)

    def pseudo_labels(
        self, layers: Layers, window: Bounds, settings: Retinanet, shift: Shift, model: Model | None
    ) -> Labels:
        from crownflow.detectors.retinanet.pseudo_labels import draw_labels

        return draw_labels(layers, window, settings, shift)

    def trainer(self, training_set: TrainingSet, settings: Retinanet) -> Trainer:
        from crownflow.detectors.retinanet.training import RetinanetTrainer

        return RetinanetTrainer(training_set, settings)

    def load_model(self, folder: Path, pixel: float, shift: Shift) -> Model:
        from crownflow.detectors.retinanet.inference import load_model

        return load_model(folder, pixel, shift)

    def detect(self, layers: Layers, settings: Retinanet, model: Model) -> Trees:
        from crownflow.detectors.retinanet.inference import detect

        return detect(layers, settings, model)


DETECTOR = RetinanetDetector()
