"""The settings of pixel labelling with crown templates."""

from crownflow.detectors.common.settings import Learned
from crownflow.settings import setting

BOTH = "training inference"


class Template(Learned):
    steps: int | None = setting(None, "stumps that each stage of boosting adds; null: 300", ge=1, le=10_000)
    held_back: float = setting(0.0, "share of the plots kept for the threshold; 0: set it on all", ge=0, le=0.5)
    pixel: float | None = setting(None, "m; to work at; null: 0.5, or the model's own", "", ge=0.1, le=1)
    use_height: bool = setting(True, "height is a feature where there is some; false: the image alone", BOTH)
    context: bool = setting(True, "add the colour and roughness around a pixel; false: the paper's features")
    clusters: int = setting(1, "kinds of scene, each with its own classifier (the paper's second form: 4)", ge=1, le=16)
    smoothness: float = setting(
        0.5, "m; the graph cut's cost of a border; the paper's β is this / pixel", BOTH, ge=0, le=10
    )
    size_bias: float = setting(0.5, "a match counts by its radius to this power; 0 as in the paper", BOTH, ge=0, le=1)
    overlap: float = setting(0.5, "most of the smaller crown's box that a better match may cover", BOTH, ge=0, le=1)
