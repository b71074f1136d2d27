"""Whether a stored template model can read the survey."""

from crownflow.errors import ModelError
from crownflow.planning.plan import Plan


def check_template(plan: Plan) -> None:
    if plan.detector != "template":
        return
    recipe = plan.learning.recipe("template")
    if not recipe.card or recipe.teachers:
        return
    least = min(recipe.card.architecture.get("inputs") or [[]], key=lambda names: len(set(names) - plan.survey.colours))
    if missing := [name for name in least if name not in plan.survey.colours]:
        raise ModelError(
            f"{recipe.start}: the model needs {' and '.join(missing)} in the imagery, which this survey lacks. "
            "Use model=auto, or a model that was trained on imagery like this."
        )
