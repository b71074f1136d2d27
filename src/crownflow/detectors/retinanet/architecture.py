"""The shape of a network, as its model card records it. It needs no torch, so the plan can check it."""

from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field

from crownflow.detectors.retinanet.settings import Backbone, Retinanet
from crownflow.training.model_card import read_architecture

METHOD = "retinanet"
FINEST_CELL = 0.8  # metres; a crown of 1 m needs an anchor about this near
SIZES_PER_LEVEL = 3
MIN_ANCHOR = 3.0  # pixels; torchvision rounds anchors, and a smaller one could vanish


class Architecture(BaseModel, frozen=True):
    backbone: Backbone
    pyramid_width: int = Field(ge=8, le=512)
    head_depth: int = Field(ge=1, le=4)
    first_level: int = Field(ge=2, le=3)  # the cells of level n are 2**n pixels wide
    anchors: list[Annotated[list[float], Field(min_length=SIZES_PER_LEVEL, max_length=SIZES_PER_LEVEL)]] = Field(
        min_length=2, max_length=5
    )  # sides in pixels, by level
    elongation: float = Field(ge=1, le=3)

    @property
    def last_level(self) -> int:
        return self.first_level + len(self.anchors) - 1

    @classmethod
    def of(cls, settings: Retinanet, pixel: float) -> "Architecture":
        sides = np.geomspace(settings.smallest_anchor, settings.largest_anchor, settings.levels * SIZES_PER_LEVEL)
        return cls(
            backbone=settings.backbone,
            pyramid_width=settings.pyramid_width,
            head_depth=settings.head_depth,
            first_level=int(np.log2(FINEST_CELL / pixel).round().clip(2, 3)),
            anchors=(sides / pixel).clip(MIN_ANCHOR).round(1).reshape(settings.levels, -1).tolist(),
            elongation=settings.elongation,
        )

    @classmethod
    def stored_in(cls, folder: Path) -> "Architecture":
        return read_architecture(folder, METHOD, cls)
