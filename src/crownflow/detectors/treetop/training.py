"""Fitting the treetop network: to pseudo-labels, to its own false tops, and then to people's labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from crownflow.config.treetop import Treetop
from crownflow.detectors.treetop.network import (
    IMAGENET_WIDTH,
    METHOD,
    Architecture,
    build,
    load_network,
    start_from_imagenet,
)
from crownflow.detectors.treetop.relearning import PATCHES_EACH, THRESHOLD, hard_patches
from crownflow.detectors.treetop.targets import patch_loss, whole_loss, with_top_squares
from crownflow.errors import ModelError
from crownflow.learning.crops import Pool, Variation
from crownflow.learning.held_back import split_by_plot
from crownflow.learning.lesson import Lesson
from crownflow.learning.loop import History, Schedule, train
from crownflow.learning.model_card import ModelCard
from crownflow.learning.samples import CHANNELS, Sample
from crownflow.learning.weights import save_model

MIRRORED = Variation(zoom=1, colour=0, height=0, drop=0)
PASSES = 20  # over the taught area, within the limits below
MIN_STEPS, MAX_STEPS = 300, 2000
LATER_STAGES = 1 / 3  # of the steps and of the rate, once the network has learned something
PATCHES_A_PIXEL = 3000 / 1000**2  # in the paper's training set, to which re-learning adds its patches


@dataclass(frozen=True)
class Course:
    """The samples of one teacher, with squares on their tops."""

    taught: list[Sample]
    held: list[Sample]
    lesson: Lesson
    settings: Treetop

    @classmethod
    def of(cls, samples: Sequence[Sample], lesson: Lesson, settings: Treetop, *, centred: bool) -> "Course":
        usable = [s for s in (with_top_squares(sample, centred=centred) for sample in samples) if s.taught.any()]
        if not usable:
            raise ModelError("No label lies on the height data, which detector=treetop needs. Use detector=fusion.")
        taught, held = split_by_plot(usable, settings.held_back, lesson.seed)
        if not any(len(sample.boxes) for sample in taught):
            taught, held = usable, []
        return cls(taught, held, lesson, settings)

    @property
    def pixels(self) -> int:
        return sum(int(sample.taught.sum()) for sample in self.taught)

    def run(self, network: nn.Module, stage: str, *, fresh: bool, hard: Sequence[Sample] = ()) -> History:
        settings, scale = self.settings, 1 if fresh else LATER_STAGES
        needed = np.clip(PASSES * self.pixels / (settings.batch * settings.patch**2), MIN_STEPS, MAX_STEPS)
        pools = [Pool(self.taught, PATCHES_A_PIXEL * self.pixels, MIRRORED)]
        pools += [Pool(hard, len(hard), MIRRORED)] if hard else []
        return train(
            network,
            patch_loss(pools, settings),
            Schedule(settings.steps or int(needed * scale), settings.rate * scale, self.lesson.seed, weight_decay=0),
            validate=(lambda current: -whole_loss(current, self.held, settings.top_weight)) if self.held else None,
            checkpoint=self.lesson.checkpoint(stage),
            report=self.lesson.report,
        )


def _mostly_infrared(samples: Sequence[Sample]) -> bool:
    red, nir = (sum(np.isfinite(s.values[CHANNELS.index(name)]).sum() for s in samples) for name in ("red", "nir"))
    return bool(nir > red / 2)


def _fresh(lesson: Lesson, settings: Treetop) -> tuple[nn.Module, ModelCard]:
    architecture = Architecture(
        network=settings.network,
        upsampling=settings.upsampling,
        width=IMAGENET_WIDTH if settings.imagenet else settings.width,
        ndvi=settings.ndvi and _mostly_infrared(lesson.pseudo + lesson.labelled),
        relief=settings.relief,
    )
    network = build(architecture)
    if settings.imagenet:
        start_from_imagenet(network, settings.imagenet)
    return network, ModelCard(
        method=METHOD,
        layers=[name for name in architecture.layers if name in lesson.layers],
        pixels_m=[lesson.pixel],
        threshold=THRESHOLD,
        architecture=architecture.model_dump(),
        origin=["ImageNet"] if settings.imagenet else [],
    )


def _on_pseudo_labels(network: nn.Module, card: ModelCard, lesson: Lesson, settings: Treetop) -> ModelCard:
    course = Course.of(lesson.pseudo, lesson, settings, centred=True)
    history = {"pseudo-labels": course.run(network, "pseudo", fresh=not lesson.start)}
    origin = [*card.origin, f"{sum(len(sample.boxes) for sample in course.taught):,} pseudo-labels"]
    hard: list[Sample] = []
    for number in range(1, settings.rounds + 1):
        found = hard_patches(network, course.taught, settings, np.random.default_rng([lesson.seed, number]))
        lesson.report(f"Re-learning, round {number}: {len(found) // PATCHES_EACH} false tops")
        if not found:
            break
        hard += found
        history[f"re-learning {number}"] = course.run(network, f"round-{number}", fresh=False, hard=hard)
        origin.append(f"{len(found) // PATCHES_EACH:,} of its own false tops")
    return card.changed(origin=origin, history=history)


def _on_labels(network: nn.Module, card: ModelCard, lesson: Lesson, settings: Treetop) -> ModelCard:
    course = Course.of(lesson.labelled, lesson, settings, centred=False)
    history = course.run(network, "labels", fresh=not lesson.start and not lesson.pseudo)
    return card.changed(
        origin=[*card.origin, f"{sum(len(sample.boxes) for sample in course.taught):,} labelled trees"],
        history=card.history | {"labels": history},
        labelled_ground=card.labelled_ground + lesson.ground,
    )


def fit(lesson: Lesson, settings: Treetop) -> None:
    torch.manual_seed(lesson.seed)
    network, card = load_network(lesson.start) if lesson.start else _fresh(lesson, settings)
    if lesson.pseudo:
        card = _on_pseudo_labels(network, card, lesson, settings)
    if lesson.labelled:
        card = _on_labels(network, card, lesson, settings)
    save_model(lesson.folder, network, card)
