"""Views of the public surveys with the encoder's tokens, made once and kept in a work folder."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path

import numpy as np
from public_samples import COARSE, FINE, samples_of, with_guessed_canopy

from crownflow.detectors.fusion.download import download_encoder
from crownflow.detectors.fusion.encoder import TOKEN, Encoder, load_encoder
from crownflow.detectors.fusion.views import MAX_TOKENS, View, make_view
from crownflow.files import read_arrays, write_arrays
from crownflow.training.networks.crops import Variation
from crownflow.training.samples import Sample

NATIVE = 0.1  # metres in a pixel at zoom 1
VARIATION = Variation(zoom=1.12, colour=1.0, height=0.7, drop=0, stretch=0.35)
DRAWN = ("teak", "teak-rgb", "sjer", "sjer-rgb", "osbs", "osbs-2019", "mlbs", "yell", "abby", "bart", "blan", "jerc")


@dataclass(frozen=True)
class Round:
    """One view of each sample, or several of a large one. `share` below 1 leaves some out."""

    least_zoom: float
    most_zoom: float
    share: float = 1.0
    sharpen: float = 0.0


# Zoomed in, a forest's crowns stand for a town's large trees; zoomed out, for saplings and for coarse pixels.
DRAWN_ROUNDS = [
    Round(0.9, 1.15),
    Round(0.45, 0.65),
    Round(1.2, 1.8),
    Round(0.6, 0.9),
    Round(0.28, 0.5),
    Round(0.85, 1.2),
    Round(1.4, 2.3),
    Round(0.85, 1.7, sharpen=2.5),
]
ROUGH_ROUNDS = [Round(0.85, 1.2), Round(0.45, 0.8), Round(1.1, 1.7, 0.5), Round(0.9, 1.6, 0.3, sharpen=2.5)]
OTHER_ROUNDS = {
    "socal-train": [Round(0.35, 0.8, 0.25)],
    "flair": [Round(0.8, 1.1), Round(0.4, 0.7, 2)],
    "berlin-cir": [Round(0.8, 1.1), Round(0.4, 0.7, 2)],
    "bart-pair": [Round(0.7, 1.1)],
    "generated": [Round(0.8, 1.2, 0.15), Round(0.4, 0.7, 0.3)],
}


def rough_sets(data: Path) -> list[str]:
    return [f"rough/{folder.name}" for folder in sorted((data / "rough").iterdir()) if folder.is_dir()]


def rounds_of(name: str) -> list[Round]:
    return DRAWN_ROUNDS if name in DRAWN else OTHER_ROUNDS.get(name, ROUGH_ROUNDS)


def native_samples(name: str, data: Path, work: Path) -> list[Sample]:
    if name == "socal-train":
        return [with_guessed_canopy(sample) for sample in samples_of(name, data, work, COARSE)]
    return samples_of(name, data, work, FINE if name in ("flair", "berlin-cir", "generated") else NATIVE)


@cache
def encoder() -> Encoder:
    return load_encoder(download_encoder())


def _views(samples: list[Sample], plan: Round, rng: np.random.Generator) -> Iterator[tuple[int, View]]:
    variation = replace(VARIATION, sharpen=plan.sharpen)
    for sample in samples:
        zoom = np.sqrt(plan.least_zoom * plan.most_zoom) * sample.pixel / NATIVE
        to_cover = sample.supervised.size * min(zoom, sample.pixel / NATIVE) ** 2 / (MAX_TOKENS * TOKEN) ** 2
        for _ in range(int(plan.share * np.clip(to_cover, 1, 14) + rng.random())):
            zoom = np.exp(rng.uniform(np.log(plan.least_zoom), np.log(plan.most_zoom))) * sample.pixel / NATIVE
            yield int(sample.group), make_view(sample, zoom, variation, rng, encoder())


def views_path(name: str, number: int, work: Path) -> Path:
    return work / "views" / f"{name}-{number}.npz"


def views_of(name: str, number: int, data: Path, work: Path) -> list[tuple[int, View]]:
    """The views of a round, each with the number of its plot."""
    path, names = views_path(name, number, work), [field.name for field in fields(View)]
    if not path.exists():
        rng = np.random.default_rng([zlib.crc32(name.encode()), number])
        made = list(_views(native_samples(name, data, work), rounds_of(name)[number], rng))
        arrays = {f"{index}.{key}": getattr(view, key) for index, (_, view) in enumerate(made) for key in names}
        write_arrays(path, arrays | {"plots": np.array([plot for plot, _ in made])})
    stored = read_arrays(path)
    return [
        (int(plot), View(*(stored[f"{index}.{key}"] for key in names))) for index, plot in enumerate(stored["plots"])
    ]
