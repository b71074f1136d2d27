"""The checks on the detectors that are compared."""

from crownflow.errors import ConfigError
from crownflow.plan.choices import choose_detector
from crownflow.plan.plan import Plan


def require_detectors(names: list[str] | None) -> list[str]:
    if not names:
        raise ConfigError("A comparison needs `detectors`. Name two or more, such as detectors=maxima,dome.")
    return names


def check_compared(plan: Plan) -> list[str]:
    """Refuses each further detector as it would the main one, and returns warnings."""
    warnings = []
    for name in plan.detectors[1:]:
        choose_detector(plan.config.model_copy(update={"detector": name}), plan.survey)
        warnings += [f"Comparing {name}: {warning}" for warning in plan.check_detector(name)]
    return warnings
