"""Pixel labelling by boosted stumps and a graph cut, then crowns by template matching (Yang et al. 2009)."""

from pathlib import Path

from crownflow.detectors.base import LearnedDetector, RunInfo
from crownflow.detectors.template.settings import Template
from crownflow.errors import ModelError
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels
from crownflow.training.model import Model
from crownflow.training.model_card import read_card
from crownflow.training.stages import Trainer
from crownflow.training.training_set import TrainingSet


class TemplateDetector(LearnedDetector[Template]):
    name = "template"
    summary = "pixel labelling, then crown templates"
    method = "by labelling each pixel as tree or not and matching crown templates in that canopy (Yang et al. 2009)"
    section = Template
    needs = ("image",)
    pixels = (0.5,)
    rasters = ("canopy",)

    def seconds_per_km2(self, settings: Template, run: RunInfo) -> float:
        return 23

    def check_model(self, settings: Template, run: RunInfo, start: Path | None, *, trains: bool) -> None:
        """A model that is used as it is needs all bands of one of its classifiers."""
        if trains or not start:
            return
        band_sets = read_card(start, self.name).architecture.get("inputs") or [[]]
        lacking = [[band for band in bands if band not in run.survey.colours] for bands in band_sets]
        if missing := min(lacking, key=len):
            raise ModelError(
                f"{start}: the model needs {' and '.join(missing)} in the imagery, which this survey lacks. "
                "Use model=auto, or a model that was trained on imagery like this."
            )

    def pseudo_labels(
        self, layers: Layers, window: Bounds, settings: Template, shift: Shift, model: Model | None
    ) -> Labels:
        from crownflow.detectors.template.pseudo_labels import draw_labels

        return draw_labels(layers, window, settings, shift)

    def trainer(self, training_set: TrainingSet, settings: Template) -> Trainer:
        from crownflow.detectors.template.training import TemplateTrainer

        return TemplateTrainer(training_set, settings)

    def load_model(self, folder: Path, pixel: float, shift: Shift) -> Model:
        from crownflow.detectors.template.model import load_model

        return load_model(folder, pixel, shift)

    def detect(self, layers: Layers, settings: Template, model: Model) -> Trees:
        from crownflow.detectors.template.inference import detect

        return detect(layers, settings, model)


DETECTOR = TemplateDetector()
