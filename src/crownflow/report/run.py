"""What the report is told about a run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from crownflow.survey.frame import Frame
from crownflow.survey.source import Source
from crownflow.survey.tiling import Tile

HECTARE = 10_000  # square metres


@dataclass(frozen=True)
class Run:
    results: Path
    frame: Frame
    tiles: list[Tile]
    imagery: list[Source]
    pixel: float  # metres, of the result rasters
    detector: str
    scored: bool
    settings: dict[str, Any]
    warnings: list[str]
    canopy_m2: float | None
    area_m2: float
    facts: dict[str, str]  # further lines to show, by label
