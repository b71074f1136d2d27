"""What a run does with heights that cannot be right."""

from crownflow.errors import SurveyError
from crownflow.layers.settings import Height
from crownflow.warning import warn

TOLERATED = 5.0  # metres; a smaller error in height is a warning
NAMED_FILES = 4


def doubt(text: str, files: list[str], error: float, settings: Height) -> None:
    """`error` is the metres by which heights would be wrong."""
    if abs(error) <= TOLERATED or not settings.strict:
        warn(text, files)
        return
    named = ", ".join(files[:NAMED_FILES]) + (" and more" if files[NAMED_FILES:] else "")
    raise SurveyError(f"{named}: {text} If the heights are right as they are, set `height.strict=false`.")
