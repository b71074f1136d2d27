"""Whether a run filters its detections, and where the filter's model comes from."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from crownflow.errors import ConfigError
from crownflow.learning.model_card import SHIPPED, fingerprint, has_model, read_card
from crownflow.planning.plan import Plan

METHOD = "filter"
MAX_TEACHING_BATCHES = 16


@dataclass(frozen=True)
class Filtering:
    teachers: list[str]  # the batches that are sampled; none if `start` is used as it is
    start: Path
    fingerprint: str  # of `start`

    def plain(self) -> dict[str, str]:
        return {"start": str(self.start), "fingerprint": self.fingerprint}


def _teachers(plan: Plan) -> list[str]:
    config = plan.config
    if plan.learning.pinned or not config.cnn_filter.learn:
        return []
    kinds = ["buildings", *["lidar"] * config.masks.building_class]
    able = [batch for batch in plan.batches if plan.near(batch, *kinds)]
    able.sort(
        key=lambda name: (not plan.near(name, "buildings"), hashlib.sha256(f"{config.seed}{name}".encode()).digest())
    )
    return sorted(able[:MAX_TEACHING_BATCHES])


def plan_filtering(plan: Plan) -> Filtering | None:
    """None if the filter does not run."""
    switch, kind = plan.config.filter, plan.survey.height_kind
    if switch == "on" and not kind:
        raise ConfigError(
            f"{plan.config.data or 'inputs'}: filter=on needs height (lidar/, chm/ or dsm/), which this survey lacks. "
            "Add that layer, or use filter=auto."
        )
    # A ready canopy model should hold no roofs, and only footprints could show that it does.
    if switch == "off" or not kind or (switch == "auto" and kind == "chm" and not plan.survey.of("buildings")):
        return None
    pinned = plan.learning.pinned
    start = pinned if pinned and has_model(pinned, METHOD) else SHIPPED
    read_card(start, METHOD)
    return Filtering(_teachers(plan), start, fingerprint(start, METHOD))
