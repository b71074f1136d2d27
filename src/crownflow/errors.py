"""Errors that a user can mend, and warnings that only the work on the data can raise.

Each names the file or setting, the cause and the remedy. In a job, warnings are collected for the terminal and the
report. Anywhere else they are Python's own.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from crownflow.files import PathLike

INFLATED = "THE SCORES ARE TOO HIGH"  # begins the warning that a model is scored on ground that it learned from


class CrownflowError(Exception):
    """Raised for any bad input or setting, and shown without a traceback.

    Its one argument is the message, which names the file or the setting, the cause and the remedy.
    """


class ConfigError(CrownflowError):
    """A setting is unknown, has a wrong value, or does not suit the survey."""


class SurveyError(CrownflowError):
    """An input file is missing, damaged or ambiguous."""


class ModelError(CrownflowError):
    """A model cannot be read, cannot be trained, or does not fit the data."""


# Warnings about a survey that only the work on its data can raise.
# In a job they are collected for the terminal and the report. Anywhere else they are Python's own warnings.


class SurveyWarning(UserWarning):
    """The trees may be wrong. The message names the file, the cause and the remedy."""


class Raised(NamedTuple):
    text: str
    file: str  # empty if it concerns the whole survey


_collectors: list[set[Raised]] = []


def warn(text: str, files: Iterable[PathLike] = ()) -> None:
    """`text` gives the cause and the remedy. Equal texts make one line, so keep a tile's own figures out of it."""
    raised = {Raised(text, str(file)) for file in files} or {Raised(text, "")}
    if _collectors:
        _collectors[-1].update(raised)
    else:
        warnings.warn(as_lines(raised)[0], SurveyWarning, stacklevel=2)


@contextmanager
def collecting() -> Iterator[set[Raised]]:
    """Yields the set that takes the warnings of this block."""
    _collectors.append(raised := set[Raised]())
    try:
        yield raised
    finally:
        _collectors.pop()


def as_lines(raised: Iterable[Raised]) -> list[str]:
    """One line a text, however many tiles and files it concerns."""
    files: dict[str, list[Path]] = defaultdict(list)
    for text, file in sorted(set(raised)):
        files[text] += [Path(file)] if file else []
    return [f"{_named(paths)}: {text}" if paths else text for text, paths in files.items()]


def _named(paths: list[Path]) -> str:
    names = [f"{path.parent.name}/{path.name}" for path in paths[:2]]
    return " and ".join(names) if len(paths) <= 2 else f"{names[0]} and {len(paths) - 1:,} more"
