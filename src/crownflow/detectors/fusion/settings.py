"""The default model's settings, and what a stored one says of its networks. It needs no torch, for the plan."""

import math
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from crownflow.detectors.base import Learned
from crownflow.learning.model import read_architecture
from crownflow.settings import Switch, Text, setting

FORMAT = 3  # of model/fusion.json; `legacy` reads the earlier ones
PIXEL = 0.14  # metres, at which the networks first look at a photo
STRIDE = 4  # pixels along a cell of the networks' maps
CELL = 0.5  # metres, at which the height network first looks at heights without a photo
SAMPLE_ZOOM = 1.4  # training samples are this much finer than the first look, so that they serve a closer one
BEST_CROWN = 4.0  # metres across the crowns that a zoom of 1 sees best
ZOOMS = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8)


class Fusion(Learned):
    min_height: float = setting(0.5, "m; lowest tree, where there is height data", "inference", ge=0, young=0.5)
    adapt: Switch = setting("auto", "adapt the starting weights on pseudo-labels first; auto is off")
    adapt_steps: int = setting(200, "of that adaptation", ge=1, le=1_000_000)
    scratch_steps: int = setting(600, "of training without shipped weights", ge=1, le=1_000_000)
    zoom: float = setting(
        1.0,
        "of the first look: 2 is twice as close; `crown_size` sets it",
        "training inference",
        ge=0.3,
        le=4,
        young=1.4,
    )
    pixel: float | None = setting(
        None, "m; to work at, for a model of format 1 or 2; for a later one, 0.1 is a `zoom` of 2", "", ge=0.1, le=1
    )
    views: int = setting(
        2, "1 takes no second look at small or wide crowns; 3 and 4 mirror a model of format 1", "inference", ge=1, le=4
    )
    precision: Literal["auto", "float32"] = setting(
        "auto", "of the encoder of quality=best; auto is the faster int8 on a CPU that has it", "inference"
    )
    encoder: Text | None = setting(
        None,
        "a folder with the model.safetensors of DINOv2-small, for quality=best; null: download it once",
        "fetching",
    )

    def for_crowns_of(self, metres: float | None) -> "Fusion":
        if not metres:
            return self
        return self.model_copy(update={"zoom": min(ZOOMS, key=lambda zoom: abs(math.log(zoom * metres / BEST_CROWN)))})


class Architecture(BaseModel):
    networks: list[Literal["head", "compact", "height", "gate"]] = []  # none in format 1
    tuned: list[str] = []  # those that went on to learn from a user's survey


def architecture_in(folder: Path) -> Architecture:
    return read_architecture(folder, "fusion", Architecture)
