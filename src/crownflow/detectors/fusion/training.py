"""Fitting the fusion network to a survey: first to pseudo-labels, then to people's labels."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from crownflow.config.methods import Fusion
from crownflow.detectors.fusion.decoding import find_boxes, predict
from crownflow.detectors.fusion.loss import BATCH, CROP, fusion_loss
from crownflow.detectors.fusion.network import NORMALISATION, FusionNetwork
from crownflow.learning.crops import Pool, Variation
from crownflow.learning.held_back import Verdicts, split_by_plot, verdicts
from crownflow.learning.lesson import Lesson
from crownflow.learning.loop import Schedule, train
from crownflow.learning.model_card import ModelCard, read_card
from crownflow.learning.samples import Sample
from crownflow.learning.weights import load_weights, save_model

SAME_SURVEY = Variation(zoom=1.25, colour=0.5, height=0.7, drop=0.08)
FRESH_RATE, TUNING_RATE = 2e-3, 3e-4
PASSES = 30  # over the labelled area, within the limits below
MIN_STEPS, MAX_STEPS = 300, 2000


def judged(network: nn.Module, samples: Sequence[Sample], distance: float, views: int = 1) -> Verdicts:
    return verdicts(lambda sample: find_boxes(predict(network, sample.values, sample.pixel, views)), samples, distance)


def _on_pseudo_labels(network: nn.Module, card: ModelCard, lesson: Lesson, settings: Fusion) -> ModelCard:
    fresh = not card.origin
    steps = settings.steps or (settings.scratch_steps if fresh else settings.adapt_steps)
    schedule = Schedule(steps, FRESH_RATE if fresh else TUNING_RATE, lesson.seed, freeze_norms=not fresh)
    loss = fusion_loss([Pool(lesson.pseudo, variation=SAME_SURVEY)])
    history = train(network, loss, schedule, checkpoint=lesson.checkpoint("pseudo"), report=lesson.report)
    origin = f"{sum(len(sample.boxes) for sample in lesson.pseudo):,} pseudo-labels"
    return card.changed(origin=[*card.origin, origin], history={"pseudo-labels": history})


def _on_labels(network: nn.Module, card: ModelCard, lesson: Lesson, settings: Fusion) -> ModelCard:
    fresh = not card.origin
    taught, held = split_by_plot(lesson.labelled, settings.held_back, lesson.seed)
    needed = PASSES * sum(int(sample.taught.sum()) for sample in taught) // (BATCH * CROP**2)
    steps = settings.steps or int(np.clip(needed, settings.scratch_steps if fresh else MIN_STEPS, MAX_STEPS))
    history = train(
        network,
        fusion_loss([Pool(taught, variation=SAME_SURVEY)]),
        Schedule(steps, FRESH_RATE if fresh else 2 * TUNING_RATE, lesson.seed, patience=5, freeze_norms=not fresh),
        validate=(lambda current: judged(current, held, lesson.match_distance).average_precision) if held else None,
        checkpoint=lesson.checkpoint("labels"),
        report=lesson.report,
    )
    if held:
        found = judged(network, held, lesson.match_distance, settings.views)
        card = card.changed(calibration=found.calibration(card.calibration), threshold=found.threshold())
    return card.changed(
        origin=[*card.origin, f"{sum(len(sample.boxes) for sample in taught):,} labelled trees"],
        history=card.history | {"labels": history},
        labelled_ground=card.labelled_ground + lesson.ground,
    )


def blank_card(pixels: list[float]) -> ModelCard:
    return ModelCard(
        method="fusion", layers=[], pixels_m=pixels, normalisation=NORMALISATION, calibration=(1.5, 0.3), threshold=0.33
    )


def fit(lesson: Lesson, settings: Fusion) -> None:
    torch.manual_seed(lesson.seed)
    network = FusionNetwork()
    if lesson.start:
        load_weights(lesson.start, network, "fusion")
    card = read_card(lesson.start, "fusion").changed(history={}) if lesson.start else blank_card([lesson.pixel])
    if not lesson.has_trees:
        save_model(lesson.folder, network, card)
        return
    if lesson.pseudo:
        card = _on_pseudo_labels(network, card, lesson, settings)
    if lesson.labelled:
        card = _on_labels(network, card, lesson, settings)
    save_model(lesson.folder, network, card.changed(layers=lesson.layers, pixels_m=[lesson.pixel]))
