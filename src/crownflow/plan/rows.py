"""Whether a run looks for rows."""

from crownflow.detectors.registry import DETECTORS
from crownflow.plan.survey_plan import SurveyPlan


def wants_rows(plan: SurveyPlan) -> bool:
    find = plan.config.rows.find
    if find == "auto":
        return bool(plan.survey.of("roads")) or DETECTORS[plan.detector].finds_street_trees
    return find == "on"
