from dataclasses import dataclass
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

from crownflow.learning.model import History, ModelCard, read_card, weights_path
from crownflow.learning.samples import Split
from crownflow.learning.stages import Stage, Trainer, TrainingSet


@dataclass
class TypicalTrainer(Trainer):
    training_set: TrainingSet
    radius: float = 0.0  # metres; each stage replaces it

    def create(self) -> ModelCard:
        return ModelCard(method="typical", layers=["height"], pixels_m=[self.training_set.pixel])

    def load(self, folder: Path) -> ModelCard:
        return read_card(folder, "typical")

    def fit(self, stage: Stage, split: Split, card: ModelCard) -> tuple[ModelCard, History]:
        boxes = np.concatenate([sample.boxes for sample in split.training])
        self.radius = float((boxes[:, 2:] - boxes[:, :2]).mean() * self.training_set.pixel / 2)
        return card, [{"step": 1, "loss": 0.0}]

    def save(self, folder: Path, card: ModelCard) -> None:
        save_file({"radius": np.array([self.radius])}, weights_path(folder, "typical"))
        card.write(folder)
