"""What single detectors need beyond their layers, checked before any job."""

from collections.abc import Callable

from crownflow.detectors.retinanet.architecture import Architecture
from crownflow.detectors.retinanet.imagenet import find_weights
from crownflow.errors import ConfigError, ModelError
from crownflow.planning.plan import Plan


def _street(plan: Plan) -> None:
    if plan.config.street.roads == "on" and not plan.survey.of("roads"):
        raise ConfigError(
            f"{plan.config.data or 'inputs'}: street.roads=on, but this survey has no roads. "
            "Add roads.gpkg or an OSM extract such as roads.osm.pbf, or set street.roads=auto."
        )


def _retinanet(plan: Plan) -> None:
    if start := plan.learning.recipe("retinanet").start:
        Architecture.stored_in(start)
    else:
        find_weights(plan.config.retinanet)


def _template(plan: Plan) -> None:
    recipe = plan.learning.recipe("template")
    if not recipe.card or recipe.teachers:
        return
    least = min(recipe.card.architecture.get("inputs") or [[]], key=lambda names: len(set(names) - plan.survey.colours))
    if missing := [name for name in least if name not in plan.survey.colours]:
        raise ModelError(
            f"{recipe.start}: the model needs {' and '.join(missing)} in the imagery, which this survey lacks. "
            "Use model=auto, or a model that was trained on imagery like this."
        )


_CHECKS: dict[str, Callable[[Plan], None]] = {"street": _street, "retinanet": _retinanet, "template": _template}


def check_method(plan: Plan, name: str) -> list[str]:
    """Refuses a detector that cannot work with this survey, model and labels, and returns warnings."""
    warnings = plan.learning.check(name)
    if name in _CHECKS:
        _CHECKS[name](plan)
    return warnings
