"""The fitted classifier as plain arrays, and its two files. Applying it needs only numpy."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field, ValidationError
from safetensors import SafetensorError
from safetensors.numpy import load, save

from crownflow.errors import ModelError
from crownflow.files import atomic, read_json, write_json
from crownflow.postprocess.species.sensor import Sensor

FORMAT_VERSION = 1
CARD, WEIGHTS = "species.json", "species.safetensors"


def features(spectra: np.ndarray) -> np.ndarray:
    """Each spectrum's shape apart from its brightness, so that sun and shade look alike."""
    brightness = np.maximum(np.abs(spectra).mean(axis=1, keepdims=True), np.float32(1e-6))
    return np.hstack([spectra / brightness, np.log(brightness)])


class Card(BaseModel):
    format_version: int = FORMAT_VERSION
    sensor: Sensor
    species: list[str] = Field(min_length=2)
    trees: list[int]  # labelled, of each species
    cross_validation: dict[str, float] | None = None


@dataclass(frozen=True)
class PixelClassifier:
    mean: np.ndarray  # (feature,)
    mnf: np.ndarray  # (feature, component)
    weights: np.ndarray  # (component, species)
    bias: np.ndarray  # (species,)

    def probabilities(self, spectra: np.ndarray) -> np.ndarray:
        """(pixel, species)"""
        logits = (features(spectra) - self.mean) @ self.mnf @ self.weights + self.bias
        odds = np.exp(logits - logits.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)


def save_model(folder: Path, card: Card, classifier: PixelClassifier) -> None:
    with atomic(folder / WEIGHTS) as draft:
        draft.write_bytes(save({name: np.ascontiguousarray(array) for name, array in vars(classifier).items()}))
    write_json(folder / CARD, card.model_dump())


def _check(card: Card, classifier: PixelClassifier) -> None:
    inputs, components, species = card.sensor.bands + 1, classifier.mnf.shape[-1], len(card.species)
    arrays = vars(classifier).values()
    if [array.shape for array in arrays] != [(inputs,), (inputs, components), (components, species), (species,)]:
        raise ValueError("the weights belong to another model")
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("some weights are not numbers")


def load_model(folder: Path) -> tuple[Card, PixelClassifier]:
    try:
        stored = read_json(folder / CARD)
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise ModelError(f"{folder / CARD}: a later Crownflow wrote it (format {version}). Upgrade Crownflow.")
        card, classifier = Card(**stored), PixelClassifier(**load((folder / WEIGHTS).read_bytes()))
        _check(card, classifier)
    except (OSError, ValueError, LookupError, TypeError, SafetensorError) as error:
        cause = f"{error.errors()[0]['loc']} is wrong" if isinstance(error, ValidationError) else error
        raise ModelError(
            f"{folder}: {CARD} or {WEIGHTS} is missing or damaged ({cause}). "
            "Copy the model folder again, or set `species` to learn them again."
        ) from error
    return card, classifier
