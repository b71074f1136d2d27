"""What a learned method is given to train on."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from crownflow.errors import ModelError
from crownflow.files import PathLike, remove
from crownflow.learning.samples import CHANNELS, Sample
from crownflow.survey.header_cache import stamp


@dataclass(frozen=True)
class Lesson:
    """A method's `fit(lesson, settings)` writes its model into `folder`."""

    folder: Path
    start: Path | None  # a model to go on from
    pseudo: list[Sample] = field(default_factory=list)
    labelled: list[Sample] = field(default_factory=list)
    ground: list[tuple[float, float, float, float]] = field(default_factory=list)  # of the labels, as in ModelCard
    seed: int = 0
    match_distance: float = 6.0
    checkpoints: Path | None = None  # a folder that only this training uses
    report: Callable[[str], Any] = print

    @property
    def has_trees(self) -> bool:
        return any(len(sample.boxes) for sample in self.pseudo + self.labelled)

    def __post_init__(self) -> None:
        # Adapting to a treeless survey is no fault: the starting model stays as it is.
        if not self.has_trees and (self.ground or not self.start):
            raise ModelError(
                "The training windows hold no tree to learn from. Check that the labels lie on the survey's data, or "
                "use model=shipped or detector=maxima."
            )

    @property
    def pixel(self) -> float:
        return (self.labelled or self.pseudo)[0].pixel

    @property
    def layers(self) -> list[str]:
        samples = self.pseudo + self.labelled
        return [name for i, name in enumerate(CHANNELS) if any(np.isfinite(s.values[i]).any() for s in samples)]

    def checkpoint(self, stage: str) -> Path | None:
        return self.checkpoints and self.checkpoints / f"{stage}.safetensors"


@contextmanager
def checkpoint_folder(parent: Path, settings: Any, samples: Iterable[PathLike]) -> Iterator[Path]:
    """Named after all that a training depends on, so that only the same training resumes from it."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for path in samples:
        digest.update(stamp(Path(path)).encode())
    yield parent / digest.hexdigest()[:16]
    remove(parent)
