"""Handing what a detector fetched on to its other jobs."""

from collections.abc import Sequence
from typing import Any

from crownflow.detectors.base import LearnedDetector
from crownflow.files import PathLike, read_json


def with_fetched(method: LearnedDetector[Any], settings: dict[str, Any], records: Sequence[PathLike]) -> Any:
    """The method's section of the settings. `records` holds the output of the rule `fetch`, if that ran."""
    for record in records:
        settings = settings | read_json(record)
    return method.section.model_construct(**settings)
