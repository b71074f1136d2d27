"""Fitting stumps and templates: to the vegetation mask, then to people's labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crownflow.config.template import Template
from crownflow.detectors.template.boosting import Stumps, boost
from crownflow.detectors.template.classifier import GENERAL, Classifier, patches, scene_map
from crownflow.detectors.template.features import Inputs, features, present
from crownflow.detectors.template.inference import find_crowns, label_pixels
from crownflow.detectors.template.matching import Templates, channels
from crownflow.detectors.template.model import METHOD, Model
from crownflow.errors import ModelError
from crownflow.learning.gist import Scenes
from crownflow.learning.held_back import calibrated, split_by_plot, verdicts
from crownflow.learning.labelling import MIN_CONFIDENCE
from crownflow.learning.lesson import Lesson
from crownflow.learning.model_card import ModelCard
from crownflow.learning.samples import CHANNELS, Sample

STUMPS = 300
EXAMPLES = 40_000  # pixels that a classifier is boosted on
MIN_EXAMPLES = 50  # of each class; a cluster with fewer uses the general stumps
MAX_MATCHED_PIXELS = 3_000_000  # for the templates and the threshold


def _input_sets(samples: Sequence[Sample], use_height: bool) -> list[Inputs]:
    """Each set of layers that occurs, and what is left of it without height, and without infrared."""
    occurring = {tuple(name for name in CHANNELS if present(sample.values, (name,)).any()) for sample in samples}
    return sorted(
        {
            tuple(name for name in inputs if name not in dropped)
            for inputs in occurring
            for dropped in [()] * use_height + [("height",)] + [("height", "nir")] * ("blue" in inputs)
            if {"red", "green"} <= set(inputs)
        }
    )


def _boosted(
    samples: Sequence[Sample], masks: list[np.ndarray], inputs: Inputs, start: Classifier, settings: Template, seed: int
) -> Stumps | None:
    """On an even draw from the pixels of `masks`. None where they lack one of the two classes."""
    usable = [mask & np.isfinite(s.crowns) & present(s.values, inputs) for s, mask in zip(samples, masks)]
    share, random = EXAMPLES / max(sum(map(np.count_nonzero, usable)), 1), np.random.default_rng(seed)
    drawn = [np.nonzero(mask & (random.random(mask.shape) < share)) for mask in usable]
    is_tree = np.concatenate([sample.crowns[cells] > 0 for sample, cells in zip(samples, drawn)])
    if min(is_tree.sum(), (~is_tree).sum()) < MIN_EXAMPLES:
        return None
    tables = [
        np.array([plane[cells] for plane in features(sample.values, inputs, sample.pixel, context=start.context)])
        for sample, cells in zip(samples, drawn)
        if len(cells[0])
    ]
    return boost(np.hstack(tables), is_tree, settings.steps or STUMPS, start.stumps.get(inputs, {}).get(GENERAL))


def fit_classifier(
    samples: Sequence[Sample],
    settings: Template,
    seed: int,
    start: Classifier | None = None,
    scenes: Scenes | None = None,
) -> Classifier:
    """Boosting goes on from `start`. Without `scenes`, any clusters are found among the samples."""
    start = start or Classifier({}, settings.context)
    if settings.clusters > 1 and not scenes:
        descriptors = np.array([descriptor for s in samples for _, descriptor in patches(s.values, s.grid)])
        scenes = Scenes.fit(descriptors, settings.clusters, seed)
    maps = [scene_map(scenes, sample.values, sample.grid) for sample in samples]
    stumps = {inputs: {GENERAL: own[GENERAL]} for inputs, own in start.stumps.items()}
    for inputs in _input_sets(samples, settings.use_height):
        for cluster in range(GENERAL, len(scenes.centres) if scenes else 0):
            masks = [(clusters == cluster) | (cluster == GENERAL) for clusters in maps]
            if found := _boosted(samples, masks, inputs, start, settings, seed):
                stumps.setdefault(inputs, {})[cluster] = found
    return Classifier({inputs: own for inputs, own in stumps.items() if GENERAL in own}, start.context, scenes)


def _crowns_only(sample: Sample) -> Sample:
    sure = sample.trust[:, 0] > MIN_CONFIDENCE
    return replace(sample, boxes=sample.boxes[sure], trust=sample.trust[sure])


def _bounded(samples: Sequence[Sample], seed: int) -> list[Sample]:
    """A draw that holds crowns, if any sample does."""
    drawn = [samples[index] for index in np.random.default_rng(seed).permutation(len(samples))]
    drawn.insert(0, drawn.pop(next((index for index, sample in enumerate(drawn) if len(sample.boxes)), 0)))
    return drawn[: 1 + int((np.cumsum([sample.taught.size for sample in drawn]) < MAX_MATCHED_PIXELS).sum())]


def fit_model(
    classifier: Classifier, taught: list[Sample], held: list[Sample], lesson: Lesson, settings: Template
) -> Model:
    """The templates, and the threshold that gives the best F1 on `held`, or else on `taught`."""
    taught = _bounded(taught, lesson.seed)
    labelled = {id(s): label_pixels(s.values, s.grid, classifier, settings) for s in taught + held}
    examples = [s for s in taught if len(s.boxes) and np.isfinite(labelled[id(s)][0]).any()]
    if not examples:
        raise ModelError(
            "The training windows do not show both crowns and open ground in the imagery. Check that the imagery "
            "covers the height data or the labels, or use detector=fusion."
        )
    templates = Templates.learn(((channels(s.values, labelled[id(s)][0]), s.boxes) for s in examples), lesson.pixel)
    found = verdicts(
        lambda s: find_crowns(s.values, *labelled[id(s)], templates, s.pixel, settings),
        held or taught,
        lesson.match_distance or Lesson.match_distance,
    )
    calibration = found.calibration((1.0, 0.0))
    best = max(np.arange(0.1, 0.9, 0.01), key=found.f1)
    card = ModelCard(
        method=METHOD,
        layers=[name for name in CHANNELS if any(name in inputs for inputs in classifier.stumps)],
        pixels_m=[lesson.pixel],
        calibration=calibration,
        threshold=round(float(calibrated(np.array(best), calibration)), 4),
    )
    return Model(classifier, templates, card, lesson.pixel)


def fit(lesson: Lesson, settings: Template) -> None:
    start = Model.load(lesson.start, lesson.pixel, (0, 0)) if lesson.start else None
    classifier, origin = (start.classifier, start.card.origin) if start else (None, [])
    if lesson.pseudo:
        origin = [*origin, f"{sum(s.taught.sum() for s in lesson.pseudo) * lesson.pixel**2:,.0f} m² of vegetation mask"]
    if lesson.pseudo and lesson.labelled:
        classifier = fit_classifier(lesson.pseudo, settings.model_copy(update={"clusters": 1}), lesson.seed, classifier)
    samples = lesson.labelled or [_crowns_only(sample) for sample in lesson.pseudo]
    taught, held = split_by_plot(samples, settings.held_back, lesson.seed)
    if lesson.labelled:
        origin = [*origin, f"{sum(len(sample.boxes) for sample in taught):,} labelled trees"]
    model = fit_model(fit_classifier(taught, settings, lesson.seed, classifier), taught, held, lesson, settings)
    ground = (start.card.labelled_ground if start else []) + lesson.ground
    replace(model, card=model.card.changed(origin=origin, labelled_ground=ground)).save(lesson.folder)
