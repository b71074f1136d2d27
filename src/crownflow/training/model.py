"""A trained model, ready to run on a survey."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from crownflow.geometry.alignment import Shift
from crownflow.training.model_card import ModelCard

Estimator = TypeVar("Estimator")


@dataclass(frozen=True)
class Model(Generic[Estimator]):
    estimator: Estimator  # what was fitted, such as a network
    card: ModelCard
    pixel: float  # metres, that it works at in this run
    shift: Shift = (0.0, 0.0)
