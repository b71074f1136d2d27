"""Centres and crowns from height and imagery together, by networks that we trained."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from crownflow.detectors.base import LearnedDetector, RunInfo
from crownflow.detectors.fusion.architecture import GENERAL_FORMAT, HEIGHT_PIXEL, architecture_in
from crownflow.detectors.fusion.download import download_encoder, encoder_in
from crownflow.detectors.fusion.settings import Fusion
from crownflow.errors import ModelError
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels
from crownflow.training.model import Model
from crownflow.training.model_card import SHIPPED, ModelCard
from crownflow.training.stages import Trainer
from crownflow.training.training_set import TrainingSet
from crownflow.warning import warn

COARSE_PIXEL = 0.35  # metres; such imagery has shipped weights of its own


def _is_general(card: ModelCard | None) -> bool:
    return card is not None and card.format_version >= GENERAL_FORMAT


class FusionDetector(LearnedDetector[Fusion]):
    name = "fusion"
    summary = "the learned detector for height and imagery"
    method = "by a convolutional network that draws crown centres and extents from the survey's height or imagery"
    section = Fusion
    pixels = (0.2, 0.4)
    rasters = ("canopy",)

    def seconds_per_km2(self, settings: Fusion, run: RunInfo) -> float:
        if not run.survey.colours:
            return 5
        if (run.survey.image_pixel or 0) > COARSE_PIXEL:
            return 20
        return 300 if run.quality == "best" else 60

    def shipped_model(self, settings: Fusion, run: RunInfo) -> Path:
        is_coarse = not run.survey.height_kind and (run.survey.image_pixel or 0) > COARSE_PIXEL
        return SHIPPED / "coarse" if is_coarse else SHIPPED

    def adapts(self, settings: Fusion, run: RunInfo) -> bool:
        return settings.adapt == "on"

    def pixel_choices(self, run: RunInfo, card: ModelCard | None) -> Sequence[float]:
        if not _is_general(card):
            return super().pixel_choices(run, card)
        if not run.survey.colours:
            return [HEIGHT_PIXEL]
        return self.pixels[1:] if (run.survey.image_pixel or 0) > COARSE_PIXEL else self.pixels[:1]

    def sample_pixel(self, run: RunInfo, card: ModelCard | None, pixel: float) -> float:
        if not _is_general(card):
            return pixel
        return pixel / 2 if run.survey.colours else pixel * 2  # the encoder's pixels, or the height network's cells

    def fetches(self, run: RunInfo, card: ModelCard | None) -> bool:
        return run.quality == "best" and _is_general(card) and bool(run.survey.colours)

    def check_model(self, settings: Fusion, run: RunInfo, start: Path | None, *, trains: bool) -> None:
        if start:
            architecture_in(start)
        if settings.encoder and run.quality == "best":
            encoder_in(settings.encoder)

    def fetch(self, settings: Fusion, say: Callable[[str], object]) -> dict[str, Any]:
        if settings.encoder:
            return {"encoder": str(encoder_in(settings.encoder))}
        try:
            return {"encoder": str(download_encoder(say))}
        except ModelError as error:
            warn(
                f"{error} So the trees come from quality=fast, which is a little less accurate. With a network, add "
                "`--forcerun fetch` to try again. Without one, copy that file here and name its folder as "
                "`fusion.encoder`. quality=fast ends this warning."
            )
            return {}

    def pseudo_labels(
        self, layers: Layers, window: Bounds, settings: Fusion, shift: Shift, model: Model | None
    ) -> Labels:
        from crownflow.detectors.fusion.pseudo_labels import draw_labels

        return draw_labels(layers, window, settings, shift, model)

    def trainer(self, training_set: TrainingSet, settings: Fusion) -> Trainer:
        from crownflow.detectors.fusion.training import FusionTrainer
        from crownflow.detectors.fusion.tuning import GeneralTrainer

        if training_set.start and architecture_in(training_set.start).networks:
            return GeneralTrainer(training_set, settings)
        return FusionTrainer(training_set, settings)

    def load_model(self, folder: Path, pixel: float, shift: Shift) -> Model:
        from crownflow.detectors.fusion.inference import load_model

        return load_model(folder, pixel, shift)

    def detect(self, layers: Layers, settings: Fusion, model: Model) -> Trees:
        from crownflow.detectors.fusion.inference import detect

        return detect(layers, settings, model)


DETECTOR = FusionDetector()
