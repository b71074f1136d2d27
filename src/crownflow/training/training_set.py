"""What a learned method is given to train on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from crownflow.errors import ModelError
from crownflow.training.samples import CHANNELS, Sample


@dataclass(frozen=True)
class TrainingSet:
    folder: Path  # for the trained model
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
        """The channels of which any sample has a value."""
        samples = self.pseudo + self.labelled
        return [name for i, name in enumerate(CHANNELS) if any(np.isfinite(s.values[i]).any() for s in samples)]

    def checkpoint(self, stage: str) -> Path | None:
        return self.checkpoints and self.checkpoints / f"{stage}.safetensors"
