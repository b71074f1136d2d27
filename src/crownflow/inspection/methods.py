"""Which detectors a run would accept, by the checks that the run itself makes."""

from pathlib import Path

from crownflow.config.settings import Config
from crownflow.detectors.registry import DETECTORS
from crownflow.errors import CrownflowError
from crownflow.planning.choices import choose_detector, missing_layers
from crownflow.planning.methods import check_method
from crownflow.planning.plan import Plan
from crownflow.survey.catalogue import Survey


def verdict(name: str, config: Config, survey: Survey) -> str:
    """Starts with yes or no."""
    if name != "auto" and (missing := missing_layers(name, survey)):
        return f"no: needs {' and '.join(missing)}"
    config = config.model_copy(update={"detector": name})
    try:
        plan = Plan(config, survey, choose_detector(config, survey), None, Path())
        check_method(plan, plan.detector)
    except CrownflowError as error:
        return f"no: {str(error).removeprefix(f'{config.data}: ')}"
    if name == "auto":
        return f"yes, picks {plan.detector}"
    if not DETECTORS[name].learns:
        return "yes"
    teachers = plan.learning.recipe(name).teachers
    return "yes, after training" if teachers else "yes, with stored weights"
