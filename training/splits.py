"""Which plots each model may learn from. The held-out models exist to measure the shipped one's recipe."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from public_views import native_samples

from crownflow.geometry.grid import Bounds

FOLDS = 3
NEW_FORESTS = ("abby", "bart", "blan", "jerc")
IN_FOLDS = ("teak", "teak-rgb", "sjer", "sjer-rgb", "osbs", "mlbs")


def site_of(name: str) -> str:
    """`bart`, `bart-pair` and `rough/bart-2018` are one site."""
    return name.removeprefix("rough/").split("-")[0]


@dataclass(frozen=True)
class Split:
    fold: int | None = None  # every third plot of the sets in IN_FOLDS is left out, from this one on
    sites: tuple[str, ...] = ()  # left out whole


SPLITS = {
    "shipped": Split(),
    "fold-0": Split(0, NEW_FORESTS),
    "fold-1": Split(1, ("yell",)),
    "fold-2": Split(2),
}


@cache
def plots_for(split: Split, name: str, data: Path, work: Path) -> set[int]:
    """A plot that shares ground with a held-out one, as a later year's may, is left out too."""
    if site_of(name) in split.sites:
        return set()
    held = [
        Bounds(*sample.bounds).buffer(-0.5)
        for other in IN_FOLDS
        if site_of(other) == site_of(name)
        for sample in native_samples(other, data, work)
        if int(sample.group) % FOLDS == split.fold
    ]
    samples = native_samples(name, data, work)
    return {int(sample.group) for sample in samples if not any(map(Bounds(*sample.bounds).overlaps, held))}
