"""Treetops by a fully convolutional network that learns from a height rule (Xiao, Qin and Huang)."""

from pathlib import Path

from crownflow.detectors.base import LearnedDetector, RunInfo
from crownflow.detectors.treetop.settings import Treetop
from crownflow.errors import ConfigError
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels
from crownflow.training.model import Model
from crownflow.training.model_card import read_card
from crownflow.training.stages import Trainer
from crownflow.training.training_set import TrainingSet


class TreetopDetector(LearnedDetector[Treetop]):
    name = "treetop"
    summary = "treetops from height and imagery, learned from a height rule"
    method = "by a fully convolutional network that marks treetops in height and imagery (Xiao et al.)"
    section = Treetop
    needs = ("height", "image")
    pixels = (0.3,)

    def seconds_per_km2(self, settings: Treetop, run: RunInfo) -> float:
        return 36 if settings.imagenet else 17

    def check_model(self, settings: Treetop, run: RunInfo, start: Path | None, *, trains: bool) -> None:
        """Unlike fusion, this network never learns to do without a band."""
        if not start:
            return
        bands = [band for band in read_card(start, self.name).layers if band != "height"]
        if absent := [band for band in bands if band not in run.survey.colours]:
            raise ConfigError(
                f"{start}: the model reads {' and '.join(absent)}, which this survey lacks. Use model=auto."
            )

    def pseudo_labels(
        self, layers: Layers, window: Bounds, settings: Treetop, shift: Shift, model: Model | None
    ) -> Labels:
        from crownflow.detectors.treetop.pseudo_labels import draw_labels

        return draw_labels(layers, window, settings, shift)

    def trainer(self, training_set: TrainingSet, settings: Treetop) -> Trainer:
        from crownflow.detectors.treetop.training import TreetopTrainer

        return TreetopTrainer(training_set, settings)

    def load_model(self, folder: Path, pixel: float, shift: Shift) -> Model:
        from crownflow.detectors.treetop.inference import load_model

        return load_model(folder, pixel, shift)

    def detect(self, layers: Layers, settings: Treetop, model: Model) -> Trees:
        from crownflow.detectors.treetop.inference import detect

        return detect(layers, settings, model)


DETECTOR = TreetopDetector()
