"""Whether a run filters its detections, and where the filter's model comes from."""

import hashlib
from dataclasses import dataclass

from crownflow.errors import ConfigError
from crownflow.plan.survey_plan import SurveyPlan
from crownflow.training.model_card import SHIPPED, StoredModel, has_model, read_card

METHOD = "filter"
MAX_SAMPLED_BATCHES = 16


@dataclass(frozen=True)
class RoofFilter:
    batches: list[str]  # the batches that are sampled; none if `start` is used as it is
    start: StoredModel


def _sampled_batches(plan: SurveyPlan) -> list[str]:
    config = plan.config
    if plan.pinned_model or not config.cnn_filter.learn:
        return []
    kinds = ["buildings", "lidar"] if config.masks.building_class else ["buildings"]
    able = [batch for batch in plan.batches if plan.near(batch, *kinds)]
    able.sort(key=lambda batch: hashlib.sha256(f"{config.seed}{batch}".encode()).digest())  # a seeded shuffle
    able.sort(key=lambda batch: not plan.near(batch, "buildings"))  # those with footprints first
    return sorted(able[:MAX_SAMPLED_BATCHES])


def plan_roof_filter(plan: SurveyPlan) -> RoofFilter | None:
    """None if the filter does not run."""
    switch, kind = plan.config.filter, plan.survey.height_kind
    if switch == "on" and not kind:
        raise ConfigError(
            f"{plan.config.data or 'inputs'}: filter=on needs height (lidar/, chm/ or dsm/), which this survey lacks. "
            "Add that layer, or use filter=auto."
        )
    if switch == "off" or not kind:
        return None
    pinned = plan.pinned_model
    start = pinned if pinned and has_model(pinned, METHOD) else SHIPPED
    read_card(start, METHOD)
    return RoofFilter(_sampled_batches(plan), StoredModel.of(start, METHOD))
