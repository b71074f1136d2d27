"""The settings of the fusion network."""

from typing import Literal

from crownflow.detectors.common.settings import Learned
from crownflow.settings import Switch, Text, setting


class Fusion(Learned):
    adapt: Switch = setting("auto", "adapt the starting weights on pseudo-labels first; auto is off")
    adapt_steps: int = setting(200, "of that adaptation", ge=1, le=1_000_000)
    scratch_steps: int = setting(600, "of training without shipped weights", ge=1, le=1_000_000)
    pixel: float | None = setting(
        None, "m; to work at; null: by the imagery and the size of the labels", "", ge=0.1, le=1
    )
    views: int = setting(
        2,
        "1 looks at one scale, and splits large crowns; 3 and 4 add mirrored views to a model of format 1",
        "training inference",
        ge=1,
        le=4,
    )
    precision: Literal["auto", "float32"] = setting(
        "auto", "of the encoder of quality=best; auto is the faster int8 on a CPU that has it", "inference"
    )
    encoder: Text | None = setting(
        None,
        "a folder with the model.safetensors of DINOv2-small, for quality=best; null: download it once",
        "fetching",
    )
