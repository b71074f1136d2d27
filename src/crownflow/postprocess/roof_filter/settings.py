"""The settings of the filter for roofs and other non-trees."""

from typing import Literal

from crownflow.settings import Section, setting


class CnnFilter(Section):
    threshold: float = setting(0.4, "a detection less likely than this to be a tree goes", "inference", ge=0, le=1)
    learn: bool = setting(True, "train it on the survey's footprints and class 6", "labelling")
    road_reach: float | None = setting(
        None, "m; what stands this near a road is labelled as no tree (the paper: 0); null: nothing", "labelling", ge=0
    )
    channels: Literal["all", "height"] = setting(
        "all", "height: the paper's one channel, learned from the survey alone"
    )
    steps: int = setting(150, "of training on the survey; four times as many without shipped weights", ge=1, le=100_000)
