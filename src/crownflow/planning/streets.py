"""What the street settings mean for a survey."""

from crownflow.config.section import Section
from crownflow.config.streets import Street
from crownflow.planning.plan import Plan


def wants_rows(plan: Plan) -> bool:
    find = plan.config.rows.find
    return find == "on" or (find == "auto" and (bool(plan.survey.of("roads")) or plan.detector == "street"))


def settled(plan: Plan, settings: Section) -> Section:
    """A job sees only the roads near it, so whether the survey has any is decided here. Other methods pass through."""
    if not isinstance(settings, Street):
        return settings
    roads = "on" if settings.roads != "off" and plan.survey.of("roads") else "off"
    seed = plan.config.seed if settings.seed is None else settings.seed
    return settings.model_copy(update={"roads": roads, "seed": seed})
