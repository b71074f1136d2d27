"""The settings of the fusion network."""

from crownflow.detectors.common.settings import Learned
from crownflow.settings import Switch, setting


class Fusion(Learned):
    adapt: Switch = setting("auto", "adapt the starting weights on pseudo-labels: on, off, or auto for model=auto")
    adapt_steps: int = setting(200, "of that adaptation", ge=1, le=1_000_000)
    scratch_steps: int = setting(600, "of training without shipped weights", ge=1, le=1_000_000)
    pixel: float | None = setting(
        None, "m; to work at; null: by the imagery and the size of the labels", "", ge=0.1, le=1
    )
    views: int = setting(
        2, "mirrored and zoomed views that are averaged; more take longer", "training inference", ge=1, le=4
    )
