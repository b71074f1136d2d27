"""Fitting the treetop network: to pseudo-labels, to its own false tops, and then to people's labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

from crownflow.detectors.treetop.network import (
    IMAGENET_WIDTH,
    METHOD,
    Architecture,
    build,
    load_network,
    start_from_imagenet,
)
from crownflow.detectors.treetop.relearning import PATCHES_EACH, THRESHOLD, hard_patches
from crownflow.detectors.treetop.settings import Treetop
from crownflow.detectors.treetop.targets import patch_loss, whole_loss, with_top_squares
from crownflow.errors import ModelError
from crownflow.training.model_card import History, ModelCard
from crownflow.training.networks.crops import Pool, Variation
from crownflow.training.networks.loop import Schedule, train
from crownflow.training.networks.weights import save_model
from crownflow.training.samples import CHANNELS, Sample
from crownflow.training.splitting import Split, count_supervised, count_trees, split_by_plot
from crownflow.training.stages import PSEUDO, TITLES, Stage, Trainer
from crownflow.training.training_set import TrainingSet

MIRRORED = Variation(zoom=1, colour=0, height=0, drop=0)
PASSES = 20  # over the supervised area, within the limits below
MIN_STEPS, MAX_STEPS = 300, 2000
LATER_STAGES = 1 / 3  # of the steps and of the rate, once the network has learned something
PATCHES_A_PIXEL = 3000 / 1000**2  # in the paper's training set, to which re-learning adds its patches


def _mostly_infrared(samples: Sequence[Sample]) -> bool:
    red, nir = (sum(np.isfinite(s.values[CHANNELS.index(name)]).sum() for s in samples) for name in ("red", "nir"))
    return bool(nir > red / 2)


def _fresh(training_set: TrainingSet, settings: Treetop) -> tuple[nn.Module, ModelCard]:
    architecture = Architecture(
        network=settings.network,
        upsampling=settings.upsampling,
        width=IMAGENET_WIDTH if settings.imagenet else settings.width,
        ndvi=settings.ndvi and _mostly_infrared(training_set.pseudo + training_set.labelled),
        relief=settings.relief,
    )
    network = build(architecture)
    if settings.imagenet:
        start_from_imagenet(network, settings.imagenet)
    return network, ModelCard(
        method=METHOD,
        layers=[name for name in architecture.layers if name in training_set.layers],
        pixels_m=[training_set.pixel],
        threshold=THRESHOLD,
        architecture=architecture.model_dump(),
        origin=["ImageNet"] if settings.imagenet else [],
    )


@dataclass
class TreetopTrainer(Trainer):
    training_set: TrainingSet
    settings: Treetop
    network: nn.Module = field(init=False)
    fresh: bool = True  # the network has learned nothing yet

    def create(self) -> ModelCard:
        torch.manual_seed(self.training_set.seed)
        self.network, card = _fresh(self.training_set, self.settings)
        return card

    def load(self, folder: Path) -> ModelCard:
        self.network, card = load_network(folder)
        self.fresh = False
        return card

    def split(self, stage: Stage, samples: list[Sample]) -> Split:
        with_squares = [with_top_squares(sample, centred=stage == PSEUDO) for sample in samples]
        usable = [sample for sample in with_squares if sample.supervised.any()]
        if not usable:
            raise ModelError("No label lies on the height data, which detector=treetop needs. Use detector=fusion.")
        split = split_by_plot(usable, self.settings.held_back, self.training_set.seed)
        return split if count_trees(split.training) else Split(usable, [])

    def _train(self, name: str, split: Split, steps: int, rate: float, hard: Sequence[Sample] = ()) -> History:
        settings = self.settings
        pools = [Pool(split.training, PATCHES_A_PIXEL * count_supervised(split.training), MIRRORED)]
        if hard:
            pools.append(Pool(hard, len(hard), MIRRORED))

        def score(network: nn.Module) -> float:
            return -whole_loss(network, split.validation, settings.top_weight)

        return train(
            self.network,
            patch_loss(pools, settings),
            Schedule(steps, rate, self.training_set.seed, weight_decay=0),
            validate=score if split.validation else None,
            checkpoint=self.training_set.checkpoint(name),
            report=self.training_set.report,
        )

    def fit(self, stage: Stage, split: Split, card: ModelCard) -> tuple[ModelCard, History]:
        settings, pixels = self.settings, count_supervised(split.training)
        scale, self.fresh = 1 if self.fresh else LATER_STAGES, False
        needed = np.clip(PASSES * pixels / (settings.batch * settings.patch**2), MIN_STEPS, MAX_STEPS)
        return card, self._train(stage, split, settings.steps or int(needed * scale), settings.rate * scale)

    def refine(self, stage: Stage, split: Split, card: ModelCard) -> ModelCard:
        """Re-learning from the network's own false tops."""
        if stage != PSEUDO:
            return card
        # A round is short and never stops early. The held-back loss is already at its lowest, and would undo it.
        split, steps = Split(split.training, []), math.ceil(LATER_STAGES * card.history[TITLES[PSEUDO]][-1]["step"])
        hard: list[Sample] = []
        for number in range(1, self.settings.rounds + 1):
            rng = np.random.default_rng([self.training_set.seed, number])
            found = hard_patches(self.network, split.training, self.settings, rng)
            false_tops = len(found) // PATCHES_EACH
            self.training_set.report(f"Re-learning, round {number}: {false_tops} false tops")
            if not found:
                break
            hard += found
            history = self._train(f"round-{number}", split, steps, LATER_STAGES * self.settings.rate, hard)
            origin = f"{false_tops:,} of its own false tops"
            card = card.changed(
                origin=[*card.origin, origin], history=card.history | {f"re-learning {number}": history}
            )
        return card

    def save(self, folder: Path, card: ModelCard) -> None:
        save_model(folder, self.network, card)
