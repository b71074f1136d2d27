"""A trained network, ready to run on a survey."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import nn

from crownflow.learning.model_card import ModelCard
from crownflow.learning.samples import Shift

Network = TypeVar("Network", bound=nn.Module)


@dataclass(frozen=True)
class Model(Generic[Network]):
    network: Network
    card: ModelCard
    pixel: float
    shift: Shift
