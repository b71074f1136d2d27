"""Fitting one compact network on its own to a survey: first to pseudo-labels, then to people's labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

from crownflow.detectors.fusion.batches import BATCH, CROP, crop_loss
from crownflow.detectors.fusion.decoding import find_boxes
from crownflow.detectors.fusion.network import NORMALISATION, FusionNetwork
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.fusion.single import SINGLE_PLANES, predict
from crownflow.training.model_card import History, ModelCard, read_card
from crownflow.training.networks.crops import Pool, Variation
from crownflow.training.networks.loop import Schedule, train
from crownflow.training.networks.weights import load_weights, save_model
from crownflow.training.samples import Sample
from crownflow.training.splitting import Split, count_supervised, split_by_plot
from crownflow.training.stages import LABELS, PSEUDO, Stage, Trainer
from crownflow.training.training_set import TrainingSet
from crownflow.training.validation import Predictions, match_predictions

SAME_SURVEY = Variation(zoom=1.25, colour=0.5, height=0.7, drop=0.08)
FRESH_RATE, TUNING_RATE = 2e-3, 3e-4
PASSES = 30  # over the labelled area, within the limits below
MIN_STEPS, MAX_STEPS = 300, 2000


def predictions(network: nn.Module, samples: Sequence[Sample], distance: float, views: int = 1) -> Predictions:
    return match_predictions(
        lambda sample: find_boxes(predict(network, sample.values, sample.pixel, views)), samples, distance
    )


def blank_card(pixels: list[float]) -> ModelCard:
    return ModelCard(
        method="fusion", layers=[], pixels_m=pixels, normalisation=NORMALISATION, calibration=(1.5, 0.3), threshold=0.33
    )


@dataclass
class FusionTrainer(Trainer):
    training_set: TrainingSet
    settings: Fusion
    network: FusionNetwork = field(init=False)

    def create(self) -> ModelCard:
        torch.manual_seed(self.training_set.seed)
        self.network = FusionNetwork(SINGLE_PLANES)
        return blank_card([self.training_set.pixel])

    def load(self, folder: Path) -> ModelCard:
        self.network = FusionNetwork(SINGLE_PLANES)
        load_weights(folder, self.network, "fusion")
        return read_card(folder, "fusion")

    def split(self, stage: Stage, samples: list[Sample]) -> Split:
        return split_by_plot(samples, self.settings.held_back if stage == LABELS else 0, self.training_set.seed)

    def _schedule(self, stage: Stage, samples: Sequence[Sample], *, fresh: bool) -> Schedule:
        settings = self.settings
        if stage == PSEUDO:
            steps, rate = settings.scratch_steps if fresh else settings.adapt_steps, TUNING_RATE
        else:
            needed = PASSES * count_supervised(samples) // (BATCH * CROP**2)
            steps = int(np.clip(needed, settings.scratch_steps if fresh else MIN_STEPS, MAX_STEPS))
            rate = 2 * TUNING_RATE
        rate = FRESH_RATE if fresh else rate
        return Schedule(settings.steps or steps, rate, self.training_set.seed, patience=5, freeze_norms=not fresh)

    def fit(self, stage: Stage, split: Split, card: ModelCard) -> tuple[ModelCard, History]:
        training_set, distance = self.training_set, self.training_set.match_distance

        def average_precision(network: nn.Module) -> float:
            return predictions(network, split.validation, distance).average_precision

        history = train(
            self.network,
            crop_loss([Pool(split.training, variation=SAME_SURVEY)]),
            self._schedule(stage, split.training, fresh=not card.origin),
            validate=average_precision if split.validation else None,
            checkpoint=training_set.checkpoint(stage),
            report=training_set.report,
        )
        if split.validation:
            found = predictions(self.network, split.validation, distance, self.settings.views)
            card = card.changed(calibration=found.calibration(card.calibration), threshold=found.threshold())
        return card.changed(layers=training_set.layers, pixels_m=[training_set.pixel]), history

    def save(self, folder: Path, card: ModelCard) -> None:
        save_model(folder, self.network, card)
