"""Which networks a fusion model holds, and which of them a run uses. Planning reads this, so it needs no torch."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from crownflow.training.model_card import read_architecture

Name = Literal["head", "compact", "height"]
GENERAL_FORMAT = 2  # of a model with several networks; format 1 is one compact network
HEIGHT_PIXEL = 0.25  # metres; without imagery, this gives cells of 0.5 m


class Architecture(BaseModel):
    networks: list[Name] = []  # none in format 1
    tuned: list[Name] = []  # those that went on to learn from a user's survey


def architecture_in(folder: Path) -> Architecture:
    return read_architecture(folder, "fusion", Architecture)
