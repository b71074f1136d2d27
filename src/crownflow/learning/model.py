"""A trained network, ready to run on a survey."""

from dataclasses import dataclass

from torch import nn

from crownflow.learning.model_card import ModelCard
from crownflow.learning.samples import Shift


@dataclass(frozen=True)
class Model:
    network: nn.Module
    card: ModelCard
    pixel: float
    shift: Shift
