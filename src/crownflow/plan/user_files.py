"""What the checks of the reference, the labels, the species and the zones share."""

from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from crownflow.code_version import code_version
from crownflow.errors import ConfigError
from crownflow.files import read_json, write_json
from crownflow.plan.survey_plan import SurveyPlan
from crownflow.survey.header_cache import stamp


def refuse_own_output(plan: SurveyPlan, path: Path, *outputs: str) -> None:
    """`outputs` are files or folders in the results."""
    if any(path.resolve().is_relative_to(Path(plan.config.results, name).resolve()) for name in outputs):
        raise ConfigError(f"{path}: this run writes that file anew. Copy it out of the results, and name the copy.")


def remembered(plan: SurveyPlan, purpose: str, path: Path, read: Callable[[], Any], *depends_on: object) -> Any:
    """What `read` makes of a file, as JSON values. It is kept, since every cluster job plans again."""
    known = (code_version(read.__module__), stamp(path), plan.survey.frame, plan.survey.footprints, *depends_on)
    state = sha256(ascii(known).encode()).hexdigest()
    cache = Path(plan.config.results, "work", purpose, f"{sha256(bytes(path)).hexdigest()[:12]}.json")
    with suppress(OSError, ValueError, KeyError, TypeError):
        return read_json(cache)[state]
    write_json(cache, {state: (result := read())})
    return result
