"""Which detectors a run would accept, by the checks that the run itself makes."""

from crownflow.config.settings import Config
from crownflow.detectors.registry import LEARNED
from crownflow.errors import CrownflowError
from crownflow.plan.choices import choose_detector, missing_layers
from crownflow.plan.plan import Plan
from crownflow.survey.catalogue import Survey


def can_run(name: str, config: Config, survey: Survey) -> str:
    """Starts with yes or no."""
    if name != "auto" and (missing := missing_layers(name, survey)):
        return f"no: needs {' and '.join(missing)}"
    config = config.model_copy(update={"detector": name})
    try:
        plan = Plan(config, survey, choose_detector(config, survey), None)
        plan.check_detector(plan.detector)
    except CrownflowError as error:
        return f"no: {str(error).removeprefix(f'{config.data}: ')}"
    if name == "auto":
        return f"yes, picks {plan.detector}"
    if name not in LEARNED:
        return "yes"
    stages = plan.models.recipe(name).stages
    return "yes, after training" if stages else "yes, with stored weights"
