"""The comparison of Weinstein et al. on conifers and on oak savanna: self-supervised, labels alone, and both.

One network is pretrained on every survey that has height and RGB. Each forest's networks then learn from the labels of
one set of plots, and are scored on another set, from RGB alone. Finished models are reused. Name teak or sjer to run
only that forest. --paper takes the paper's own network and settings, with the default's small crops and few steps.
"""

import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
from sites import Site, paper
from surveys import parser

from crownflow.config.loading import load_config
from crownflow.detectors.retinanet import Retinanet, inference, training
from crownflow.evaluation.rules import PlotMatch, match_boxes
from crownflow.evaluation.scoring import ranked_scores
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.model import has_model, read_card
from crownflow.learning.samples import Sample, count_trees
from crownflow.learning.stages import TrainingSet, train_model
from crownflow.processes import keep_freed_memory
from crownflow.survey.catalogue import open_survey
from crownflow.survey.vectors.annotations import Annotations, read_annotations

STILL = (0.0, 0.0)
PRETRAINING = ("teak", "osbs", "mlbs", "osbs-2019", "bart-pair", "lidarhd", "flair")
MOST_AREA = 15_000  # m² of one survey, or flair, whose heights are the coarsest, would outweigh all the others
FORESTS = {"teak": ("teak", "teak-rgb"), "sjer": ("sjer-rgb", "sjer")}  # the plots to learn from, and to score on
arguments = parser(__doc__)
arguments.add_argument("parts", nargs="*", default=list(FORESTS))
arguments.add_argument("--pretrain-steps", type=int, default=600)
arguments.add_argument("--steps", type=int, default=400, help="on labels")
arguments.add_argument("--paper", action="store_true")
OPTIONS = arguments.parse_args()
BRIEFLY = {"weights": "download", "pretrain_steps": OPTIONS.pretrain_steps, "steps": OPTIONS.steps}
AS_PUBLISHED = paper("retinanet")["retinanet"] | {"crop": 128, "batch": 4}
SETTINGS = Retinanet(**(AS_PUBLISHED if OPTIONS.paper else {}) | BRIEFLY)
PIXEL = SETTINGS.pixel or 0.2


@cache
def labelled_plots(name: str) -> tuple[Annotations, list[Layers]]:
    """The reference, and the imagery of each of its plots."""
    survey = open_survey(load_config({"data": OPTIONS.data / name}))
    truth = read_annotations(OPTIONS.data / name / "reference.gpkg", survey.frame)
    images, plots = survey.of("imagery"), [Bounds(*plot.bounds) for plot in truth.plots]
    return truth, [Layers(Grid.covering(plot, 0.5), sources=images, frame=survey.frame, core=plot) for plot in plots]


def labelled_samples(name: str) -> list[Sample]:
    truth, plots = labelled_plots(name)
    return [cut_sample(plot, plot.core, Labels.of(truth), PIXEL, STILL, number) for number, plot in enumerate(plots)]


def pseudo_samples(name: str) -> list[Sample]:
    site, samples, area = Site.of(OPTIONS.data / name, OPTIONS.work), [], 0.0
    for index in np.random.default_rng(0).permutation(len(site.windows)):
        layers, window, _ = site.windows[index]
        labels = training.draw_labels(layers, window, SETTINGS, site.shift)
        if area < MOST_AREA and (sample := cut_sample(layers, window, labels, PIXEL, site.shift)):
            samples += (seen := training.in_colour([sample]))
            area += window.area * len(seen)
    print(f"{name}: {count_trees(samples)} pseudo-labels on {area / 1e4:.1f} ha", file=sys.stderr)
    return samples


def trained(name: str, start: Path | None = None, labels: str | None = None) -> Path:
    """On the reference of the survey that `labels` names, or else on the pseudo-labels of all surveys."""
    folder = OPTIONS.work / "models" / f"retinanet-{'paper-' if OPTIONS.paper else ''}{name}"
    if not has_model(folder, "retinanet"):
        folder.mkdir(parents=True, exist_ok=True)
        pseudo = [] if labels else [sample for survey in PRETRAINING for sample in pseudo_samples(survey)]
        labelled, began = labelled_samples(labels) if labels else [], time.process_time()
        training_set = TrainingSet(
            folder, start, pseudo, labelled, checkpoints=folder, report=lambda line: print(line, file=sys.stderr)
        )
        train_model(training.RetinanetTrainer(training_set, SETTINGS))
        print(f"{name}: {time.process_time() - began:.0f} s of CPU time", file=sys.stderr)
    return folder


def matched(trees: Trees, truth: Annotations, min_iou: float) -> list[PlotMatch]:
    return match_boxes(trees.boxes, truth.trees.bounds.to_numpy(), truth.plots, truth.plot_members(), min_iou)


def rates(trees: Trees, truth: Annotations) -> tuple[float, float, float]:
    counts = [(len(match.hits.found), len(match.found), len(match.reference)) for match in matched(trees, truth, 0.4)]
    hits, found, known = np.sum(counts, axis=0)
    return hits / max(found, 1), hits / known, 2 * hits / (found + known)


def score(label: str, folder: Path, name: str) -> None:
    """The paper's mAP keeps as many boxes in each plot as it has crowns, the surest first."""
    (truth, plots), card = labelled_plots(name), read_card(folder, "retinanet")
    model = inference.load_model(folder, card.pixels_m[0], STILL)
    by_plot = [inference.detect(plot, SETTINGS.model_copy(update={"threshold": 0}), model) for plot in plots]
    top_k = Trees.join(
        [trees[np.argsort(-trees.score)[: len(crowns)]] for trees, crowns in zip(by_plot, truth.plot_members())]
    )
    average, _ = ranked_scores(matched(top_k, truth, 0.5), top_k.score)
    ranked, threshold = Trees.join(by_plot), card.threshold
    own, by_paper = (rates(ranked[ranked.score >= level], truth) for level in (threshold, 0.15))
    print(f"| {name} | {label} |", " | ".join(f"{v:.2f}" for v in (average, *own, threshold, by_paper[2])), flush=True)


def compare(forest: str) -> None:
    labels, scored = FORESTS[forest]
    pretrained = trained(f"pretrained-{OPTIONS.pretrain_steps}")
    score("Self-supervised", pretrained, scored)
    score("Labels alone", trained(f"{forest}-{OPTIONS.steps}", labels=labels), scored)
    score("Both", trained(f"{forest}-{OPTIONS.pretrain_steps}-{OPTIONS.steps}", pretrained, labels), scored)


if __name__ == "__main__":
    keep_freed_memory()
    print("| Scored on | Trained on | Top-k mAP | Precision | Recall | F1 | Threshold | F1 at threshold 0.15")
    for part in OPTIONS.parts:
        compare(part)
