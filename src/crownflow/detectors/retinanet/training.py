"""Pretraining on the LiDAR's crowns, then fine-tuning on people's labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit, logit

from crownflow.config.retinanet import DOWNLOAD, RANDOM, Retinanet
from crownflow.detectors.retinanet.architecture import METHOD, Architecture
from crownflow.detectors.retinanet.decoding import MIN_SCORE, find_boxes
from crownflow.detectors.retinanet.imagenet import find_weights
from crownflow.detectors.retinanet.loss import crown_loss
from crownflow.detectors.retinanet.network import CrownNetwork, load_network
from crownflow.errors import ModelError
from crownflow.learning.backbones import imagenet_weights, repository
from crownflow.learning.held_back import Verdicts, calibrated, split_by_plot, verdicts
from crownflow.learning.lesson import Lesson
from crownflow.learning.loop import Schedule, train
from crownflow.learning.model_card import ModelCard, read_card
from crownflow.learning.samples import CHANNELS, Sample
from crownflow.learning.weights import save_model

PSEUDO, LABELS = "pseudo-labels", "labels"
PASSES = 30  # over the taught area, within the limits below
MIN_STEPS, MAX_STEPS = 600, 3000
GENTLE = 0.3  # of the learning rate, for a model that has already learned from labels
FOCAL_PRIOR = (2.0, 0.5)  # the focal loss squeezes scores towards the middle
THRESHOLD = 0.35  # until held-back plots say otherwise


def _first_network(settings: Retinanet, pixel: float) -> tuple[CrownNetwork, ModelCard]:
    shape, source = Architecture.of(settings, pixel), find_weights(settings)
    network = CrownNetwork(shape)
    if source != RANDOM:
        weights, body = imagenet_weights(shape.backbone, source), network.backbone.body
        try:
            body.load_state_dict({name: weights[name] for name in body.state_dict()})
        except (KeyError, RuntimeError) as error:
            raise ModelError(
                f"{source}: these are not the weights of a {shape.backbone} ({str(error)[:200]}). "
                f"Take them from huggingface.co/{repository(shape.backbone)}, or set retinanet.weights={DOWNLOAD}."
            ) from error
    return network, ModelCard(
        method=METHOD,
        layers=list(CHANNELS[:3]),
        pixels_m=[pixel],
        threshold=THRESHOLD,
        architecture=shape.model_dump(),
        origin=["ImageNet"] * (source != RANDOM),
    )


def in_colour(samples: Sequence[Sample]) -> list[Sample]:
    """The samples without the ground and the trees that only the height data shows."""
    kept = []
    for sample in samples:
        seen = ~np.isnan(sample.values[:3]).any(axis=0)
        edges = np.column_stack([np.floor(sample.boxes[:, :2]), np.ceil(sample.boxes[:, 2:])]).astype(int).clip(0)
        parts = (seen[top:bottom, left:right] for left, top, right, bottom in edges)
        shown = np.array([part.sum() > part.size / 2 for part in parts], bool)
        if (taught := sample.taught & seen).any():
            kept.append(replace(sample, taught=taught, boxes=sample.boxes[shown], trust=sample.trust[shown]))
    return kept


def _threshold(found: Verdicts) -> float:
    """Scores stay the network's own, as in the paper, so the best calibrated threshold is mapped back to them."""
    slope, offset = found.calibration(FOCAL_PRIOR)
    best = replace(found, scores=calibrated(found.scores, (slope, offset))).threshold()
    return round(max(float(expit((logit(best) - offset) / slope)), MIN_SCORE), 3)


def _stage(
    name: str, samples: Sequence[Sample], network: CrownNetwork, card: ModelCard, lesson: Lesson, settings: Retinanet
) -> ModelCard:
    taught, held = split_by_plot(samples, settings.held_back, lesson.seed)
    if not any(len(sample.boxes) for sample in taught) or not any(len(sample.boxes) for sample in held):
        taught, held = list(samples), []
    needed = PASSES * sum(int(sample.taught.sum()) for sample in taught) // (settings.batch * settings.crop**2)
    steps = (name == PSEUDO and settings.pretrain_steps) or settings.steps or int(np.clip(needed, MIN_STEPS, MAX_STEPS))
    gentle = bool(card.labelled_ground)

    def judged(current: torch.nn.Module) -> Verdicts:
        assert isinstance(current, CrownNetwork)
        return verdicts(lambda sample: find_boxes(current, sample.values[:3], settings), held, lesson.match_distance)

    history = train(
        network,
        crown_loss(taught, settings.crop, settings.batch),
        Schedule(steps, settings.learning_rate * (GENTLE if gentle else 1), lesson.seed, 10, 6, freeze_norms=gentle),
        # Pseudo-labels are too rough to say when to stop.
        validate=(lambda current: judged(current).average_precision) if held and name == LABELS else None,
        checkpoint=lesson.checkpoint(name),
        report=lesson.report,
    )
    count = sum(len(sample.boxes) for sample in taught)
    return card.changed(
        threshold=_threshold(judged(network)) if held else card.threshold,
        origin=[*card.origin, f"{count:,} {PSEUDO if name == PSEUDO else 'labelled trees'}"],
        history=card.history | {name: history},
    )


def fit(lesson: Lesson, settings: Retinanet) -> None:
    stages = {PSEUDO: in_colour(lesson.pseudo), LABELS: in_colour(lesson.labelled)}
    stages = {name: samples for name, samples in stages.items() if any(len(sample.boxes) for sample in samples)}
    if (needed := LABELS if lesson.labelled else PSEUDO) not in stages:
        raise ModelError(
            f"None of the {needed} lies on red, green and blue imagery, which detector=retinanet learns from. "
            "Add imagery of that ground, or use detector=fusion."
        )
    torch.manual_seed(lesson.seed)
    if lesson.start:
        network, card = load_network(lesson.start), read_card(lesson.start, METHOD).changed(history={})
    else:
        network, card = _first_network(settings, lesson.pixel)
    for name, samples in stages.items():
        card = _stage(name, samples, network, card, lesson, settings)
    ground = card.labelled_ground + lesson.ground
    save_model(lesson.folder, network, card.changed(pixels_m=[lesson.pixel], labelled_ground=ground))
