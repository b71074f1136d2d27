"""Centres and crowns from height and imagery together, by one compact network."""

from pathlib import Path

from crownflow.detectors.base import LearnedDetector, RunInfo
from crownflow.detectors.fusion.settings import Fusion
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels
from crownflow.training.model import Model
from crownflow.training.model_card import SHIPPED
from crownflow.training.stages import Trainer
from crownflow.training.training_set import TrainingSet

COARSE_PIXEL = 0.35  # metres; such imagery has shipped weights of its own


class FusionDetector(LearnedDetector[Fusion]):
    name = "fusion"
    summary = "the learned detector for height and imagery"
    method = "by a convolutional network that draws crown centres and extents from the survey's height or imagery"
    section = Fusion
    pixels = (0.2, 0.4)

    def shipped_model(self, settings: Fusion, run: RunInfo) -> Path:
        is_coarse = not run.survey.height_kind and (run.survey.image_pixel or 0) > COARSE_PIXEL
        return SHIPPED / "coarse" if is_coarse else SHIPPED

    def adapts(self, settings: Fusion, run: RunInfo) -> bool:
        if settings.adapt == "auto":
            return run.model == "auto"
        return settings.adapt == "on"

    def pseudo_labels(
        self, layers: Layers, window: Bounds, settings: Fusion, shift: Shift, model: Model | None
    ) -> Labels:
        from crownflow.detectors.fusion.pseudo_labels import draw_labels

        return draw_labels(layers, window, settings, shift, model)

    def trainer(self, training_set: TrainingSet, settings: Fusion) -> Trainer:
        from crownflow.detectors.fusion.training import FusionTrainer

        return FusionTrainer(training_set, settings)

    def load_model(self, folder: Path, pixel: float, shift: Shift) -> Model:
        from crownflow.detectors.fusion.inference import load_model

        return load_model(folder, pixel, shift)

    def detect(self, layers: Layers, settings: Fusion, model: Model) -> Trees:
        from crownflow.detectors.fusion.inference import detect

        return detect(layers, settings, model)


DETECTOR = FusionDetector()
