"""Where the equations for stem diameter come from."""

from dataclasses import dataclass

from crownflow.plan.recipe import given_model
from crownflow.plan.register import RegisterPlan
from crownflow.plan.survey_plan import SurveyPlan
from crownflow.postprocess.stems.equations import Equation, Fit, open_grown, read_fit


@dataclass(frozen=True)
class StemsPlan:
    open_grown: Equation
    calibrates: bool  # on the register
    stored: Fit | None  # an earlier run's calibration, used as it is


def plan_stems(plan: SurveyPlan, register: RegisterPlan | None) -> StemsPlan | None:
    """None for a survey without heights."""
    if not plan.survey.height_kind:
        return None
    wanted, folder = plan.config.stems.calibrate, given_model(plan.config)
    calibrates = bool(wanted and register and register.has_diameters)
    is_stored = wanted and not calibrates and folder and (folder / "stems.json").is_file()
    return StemsPlan(open_grown(), calibrates, read_fit(folder / "stems.json") if folder and is_stored else None)
