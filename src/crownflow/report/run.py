"""What the report is told about a run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from crownflow.geometry.tiling import Tile
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source
from crownflow.usage import Usage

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
    height_kind: str | None = None  # lidar, chm or dsm
    remarks: list[str] = field(default_factory=list)  # about files; no cause for concern
    steps: frozenset[str] = frozenset()  # the optional ones that ran; see stages.py
    models: list[dict[str, Any]] = field(default_factory=list)  # the JSON files of model/
    rows: dict[str, Any] | None = None  # the summary of the rule `rows`
    stems: dict[str, Any] | None = None  # from `stem_facts`
    register: dict[str, Any] | None = None  # the summary of the rule `register`
    change: dict[str, Any] | None = None  # and of `change`
    times: dict[str, Usage] = field(default_factory=dict)  # by stage
