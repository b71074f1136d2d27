"""The settings of scoring."""

from typing import Literal

from crownflow.settings import Section, setting


class Evaluation(Section):
    match: Literal["auto", "iou", "outline", "distance", "crown"] = setting(
        "auto", "auto: iou for reference crowns, distance for points; outline: IoU of polygons; crown: point in crown"
    )
    min_iou: float = setting(0.4, "a pair of boxes or outlines counts above this overlap", ge=0, lt=1)
    bootstrap: int = setting(1000, "resamples for the 95% intervals", ge=0, le=100_000)
