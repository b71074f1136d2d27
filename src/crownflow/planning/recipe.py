"""How a learned detector gets its model: from which start, and from which labels."""

import math
import statistics
from dataclasses import dataclass
from pathlib import Path

from crownflow.config.loading import MODEL_WORDS
from crownflow.config.settings import Config
from crownflow.detectors.registry import Detector
from crownflow.errors import ConfigError, ModelError
from crownflow.learning.model_card import SHIPPED, ModelCard, fingerprint, has_model, read_card
from crownflow.survey.catalogue import Survey

PSEUDO, LABELS = "pseudo", "labels"
COARSE_PIXEL = 0.35  # metres; such imagery has shipped weights of its own
CROWN_PIXELS = 18  # across a typical crown, where a network sees it best
MAX_COARSENESS = 3.1  # times a model's pixel


@dataclass(frozen=True)
class Recipe:
    start: Path | None
    teachers: tuple[str, ...]  # of PSEUDO and LABELS, in that order; none if `start` is used as it is
    pixel: float
    card: ModelCard | None = None  # of `start`
    fingerprint: str | None = None

    def plain(self) -> dict[str, str | float | None]:
        return {"start": str(self.start) if self.start else None, "fingerprint": self.fingerprint, "pixel": self.pixel}


def given_model(config: Config) -> Path | None:
    """The folder that `model` pins."""
    if config.model in MODEL_WORDS:
        return SHIPPED if config.model == "shipped" else None
    if not Path(config.model).is_dir():
        raise ModelError(f"{config.model}: no such folder. Set `model` to auto, shipped, scratch or a model/ folder.")
    return Path(config.model)


def _image_pixel(survey: Survey) -> float | None:
    images = survey.of("imagery") or [source for source in survey.of("spectral") if source.bands]
    return statistics.median(source.pixel for source in images) if images else None


def _check_fit(folder: Path, card: ModelCard, survey: Survey) -> None:
    remedy = "Use model=auto, or a model that was trained on data like this."
    by_height = "height" in card.layers and survey.height_kind
    if not by_height and not {"red", "green"} <= survey.colours & set(card.layers):
        has = sorted(survey.colours) + ["height"] * bool(survey.height_kind)
        raise ModelError(
            f"{folder}: the model reads {', '.join(card.layers)}, but the survey has {', '.join(has)}. {remedy}"
        )
    if not by_height and (pixel := _image_pixel(survey) or 0) > MAX_COARSENESS * max(card.pixels_m):
        raise ModelError(
            f"{folder}: the model works at {max(card.pixels_m)} m, but the imagery has {pixel:.2f} m pixels. {remedy}"
        )


def make_recipe(detector: Detector, config: Config, survey: Survey, crown_width: float = 0) -> Recipe:
    start = given_model(config)
    if config.model == "auto" and has_model(SHIPPED, detector.name):
        start = SHIPPED
    if start == SHIPPED and not has_model(SHIPPED, detector.name):
        raise ModelError(f"model=shipped: no weights ship for detector={detector.name}. Use model=auto.")
    coarse_image = not survey.height_kind and (_image_pixel(survey) or 0) > COARSE_PIXEL
    if start == SHIPPED and coarse_image and has_model(SHIPPED / "coarse", detector.name):
        start = SHIPPED / "coarse"
    switch = getattr(getattr(config, detector.key), "adapt", "off")
    adapt = switch == "on" or switch == config.model == "auto"
    pseudo = bool(survey.height_kind) and (start is None or adapt)
    teachers = (PSEUDO,) * pseudo + (LABELS,) * bool(config.labels)
    if start is None and not teachers:
        raise ConfigError(
            f"{config.data or 'inputs'}: detector={detector.name} with model={config.model} has nothing to learn from. "
            "It needs height for pseudo-labels, or `labels`. For imagery alone, use detector=fusion with model=auto."
        )
    if teachers and start and start.resolve() == Path(config.results, "model").resolve():
        raise ConfigError(f"{start}: training would overwrite the model that it starts from. Choose other `results`.")
    card = read_card(start, detector.name) if start else None
    if start and card:
        _check_fit(start, card, survey)
    wanted = max((_image_pixel(survey) or 0.2) * 0.85, crown_width / CROWN_PIXELS)
    pixel = min(card.pixels_m if card else detector.pixels, key=lambda pixel: abs(math.log(pixel / wanted)))
    pixel = getattr(getattr(config, detector.key), "pixel", None) or pixel
    return Recipe(start, teachers, pixel, card, fingerprint(start, detector.name) if start else None)
