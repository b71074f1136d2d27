"""The settings of detector=retinanet."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from crownflow.detectors.common.settings import Learned
from crownflow.settings import Text, setting

DOWNLOAD, RANDOM = "download", "none"
Backbone = Literal["resnet50", "resnet18"]


def _word_or_folder(value: str) -> str:
    return value if value in (DOWNLOAD, RANDOM) else str(Path(value).expanduser().absolute())


class Retinanet(Learned):
    backbone: Backbone = setting("resnet50", "resnet50, or the lighter resnet18")
    weights: Annotated[Text, AfterValidator(_word_or_folder)] | None = setting(
        None, "from ImageNet: download, a folder, or none (random); null: the Hugging Face cache"
    )
    pixel: float | None = setting(
        None, "m; to work at; null: 0.2 or 0.4, by imagery and labels (the paper: 0.1)", "", ge=0.05, le=1
    )
    pyramid_width: int = setting(64, "channels of the pyramid and the heads (the paper: 256)", ge=8, le=512)
    head_depth: int = setting(2, "convolutions in each head (the paper: 4)", ge=1, le=4)
    levels: int = setting(3, "of the pyramid, from the one with cells nearest 0.8 m (the paper: 5)", ge=2, le=5)
    smallest_anchor: float = setting(1.3, "m; side of the smallest anchor (the paper: 3.2)", gt=0, le=100)
    largest_anchor: float = setting(13.0, "m; side of the largest anchor (the paper: 81.3)", gt=0, le=100)
    elongation: float = setting(1.5, "long side over short side of the oblong anchors (the paper: 2)", ge=1, le=3)
    crown_factor: float = setting(0.6, "widest pseudo-label, as a share of the tree's height", "labelling", gt=0)
    crown_floor: float = setting(0.3, "a pseudo-label ends at this share of its top's height", "labelling", ge=0, lt=1)
    pretrain_steps: int | None = setting(
        None, "on pseudo-labels; null: as `steps` (the paper: 33333)", ge=1, le=1_000_000
    )
    crop: int = setting(128, "pixels; side of a training crop (the paper: 400)", ge=64, le=1024)
    batch: int = setting(4, "crops in a step (the paper: 6)", ge=1, le=256)
    learning_rate: float = setting(0.001, "the highest, of AdamW", gt=0, le=0.1)
    window: int = setting(400, "pixels; side of a window of prediction", "inference", ge=128, le=2048)
    overlap: float = setting(15.0, "m; least overlap of windows, up to half a window (the paper: 2)", "inference", ge=0)
    suppression: float = setting(
        0.15, "of two boxes with a higher IoU, the weaker goes", "training inference", gt=0, lt=1
    )
    voting: bool = setting(True, "average each box with the like boxes that it suppresses", "training inference")

    @model_validator(mode="after")
    def _anchors_in_order(self) -> Self:
        if self.smallest_anchor >= self.largest_anchor:
            raise ValueError("make smallest_anchor less than largest_anchor")
        return self
