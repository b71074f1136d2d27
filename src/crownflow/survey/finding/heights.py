"""Telling surface, terrain and canopy heights apart by their values, where no name does."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from crownflow.survey.finding.glance import Glance
from crownflow.survey.finding.names import family

ROUGH = 0.02  # share of kinked cells: terrain has less, and anything with trees more
GROUND = (-2.0, 1.0)  # metres; where the lowest values of heights above the ground lie
TALLEST = 110.0  # metres
SAME_GROUND = 15.0  # metres between the lowest values of a surface and of its terrain
REASONS = {
    "chm": "its values start at 0 and are as rough as crowns",
    "dsm": "its values are elevations, and as rough as crowns or roofs",
    "dtm": "its values are smooth elevations, under the other heights",
}


def _pooled(glances: dict[Path, Glance]) -> dict[Path, Glance]:
    """The tiles of one product are judged together, since a single one may show only a field."""
    families = defaultdict(list)
    for path in glances:
        families[family(path)].append(path)
    pooled = dict(glances)
    for paths in families.values():
        members = [glances[path] for path in paths]
        if not any(first.covers(second, 0.5) for first, second in combinations(members[:200], 2)):
            facts = {"low": min(m.low for m in members), "high": max(m.high for m in members)}
            rough = sum(member.rough for member in members) / len(members)
            pooled |= {path: replace(glances[path], rough=rough, **facts) for path in paths}  # type: ignore[arg-type]
    return pooled


def _lies_under(terrain: Glance, surface: Glance) -> bool:
    return terrain.covers(surface, 0) and terrain.low - SAME_GROUND < surface.low < terrain.high + 2 * SAME_GROUND


def guess_heights(unnamed: dict[Path, Glance], named: list[tuple[str, Glance]]) -> dict[Path, str | None]:
    """chm, dsm or dtm for each file, or None where its values could be several."""
    pooled = _pooled(unnamed)
    smooth = {path: glance for path, glance in pooled.items() if glance.rough < ROUGH}
    terrains = [*smooth.values(), *(glance for kind, glance in named if kind == "dtm")]
    kinds: dict[Path, str | None] = dict.fromkeys(unnamed)
    for path, glance in pooled.items():
        if path in smooth:
            continue
        from_zero = GROUND[0] <= glance.low <= GROUND[1]
        if from_zero and glance.high <= TALLEST:
            on_lowland = any(_lies_under(t, glance) and t.high > GROUND[1] >= t.low for t in terrains)
            kinds[path] = None if on_lowland else "chm"  # there, a surface starts at 0 too
        elif not from_zero and (glance.high > TALLEST or any(_lies_under(t, glance) for t in terrains)):
            kinds[path] = "dsm"
    above = [*named, *((str(kinds[path]), pooled[path]) for path in pooled)]
    for path, glance in smooth.items():
        if any(kind == "dsm" and _lies_under(glance, other) for kind, other in above):
            kinds[path] = "dtm"
    return kinds
