"""All that the rules need to know of a run."""

from functools import cached_property

from crownflow.plan.models import Models
from crownflow.plan.register import RegisterPlan, plan_register
from crownflow.plan.roof_filter import RoofFilter, plan_roof_filter
from crownflow.plan.species import SpeciesPlan, plan_species
from crownflow.plan.stems import StemsPlan, plan_stems
from crownflow.plan.survey_plan import SurveyPlan


class Plan(SurveyPlan):
    """The survey's jobs, with the part that each optional step works out from them."""

    @cached_property
    def models(self) -> Models:
        return Models(self)

    @cached_property
    def roof_filter(self) -> RoofFilter | None:
        return plan_roof_filter(self)

    @cached_property
    def species(self) -> SpeciesPlan:
        return plan_species(self)

    @cached_property
    def register(self) -> RegisterPlan | None:
        return plan_register(self)

    @cached_property
    def stems(self) -> StemsPlan | None:
        return plan_stems(self, self.register)

    def check_detector(self, name: str) -> list[str]:
        """Refuses a detector that cannot work with this survey, model and labels, and returns warnings."""
        self.settings_of(name)
        self.models.check_stored()
        return self.models.check(name)
