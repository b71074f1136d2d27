"""The four-way comparison of Weinstein et al. on teak: LiDAR alone, self-supervised, labels alone, and both.

Every third plot is held out: no network sees its image, its LiDAR or its labels before it is scored. The networks
predict from RGB alone. They are ResNet-18s, whose ImageNet weights --weights provides as retinanet.weights does.
Training takes about ten minutes on one core; finished models are reused.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from surveys import parser, run

from crownflow.detectors import silva
from crownflow.detectors.retinanet import inference, pseudo_labels, training
from crownflow.detectors.retinanet.settings import Retinanet
from crownflow.detectors.silva import Silva
from crownflow.evaluation.ranking import ranked_scores
from crownflow.evaluation.rules import PlotMatch, match_boxes
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.runtime.job import keep_freed_memory
from crownflow.survey.vectors.annotations import read_annotations
from crownflow.training.labels import Labels, cut_sample
from crownflow.training.model_card import has_model
from crownflow.training.samples import Sample
from crownflow.training.stages import train_model
from crownflow.training.training_set import TrainingSet

PIXEL, SHIFT = 0.2, (0.0, 0.0)  # as the workflow chooses them for this survey
PAPER_THRESHOLD = 0.15
arguments = parser(__doc__)
arguments.add_argument("--weights", help="download, or a folder; otherwise the Hugging Face cache")
OPTIONS = arguments.parse_args()
SETTINGS = Retinanet(backbone="resnet18", weights=OPTIONS.weights, pretrain_steps=250, steps=400)
RUN = run(OPTIONS.data / "teak", OPTIONS.work / "runs" / "teak-layers", "masks", cores=1, detector="silva")
TRUTH = read_annotations(OPTIONS.data / "teak" / "reference.gpkg", RUN.plan.survey.frame)
PLOTS = np.arange(len(TRUTH.plots))
HELD, TRAINING = PLOTS[PLOTS % 3 == 0], PLOTS[PLOTS % 3 != 0]


def layers_of(plot: int) -> Layers:
    return next(layers for tile, layers in RUN.tiles if tile.core.holds(*Bounds(*TRUTH.plots[plot].bounds).centre))


def sample(plot: int, *, pseudo: bool) -> Sample:
    layers, window = layers_of(plot), Bounds(*TRUTH.plots[plot].bounds)
    labels = pseudo_labels.draw_labels(layers, window, SETTINGS, SHIFT) if pseudo else Labels.of(TRUTH)
    return cut_sample(layers, window, labels, PIXEL, SHIFT, plot)


def trained(name: str, start: Path | None = None, *, pseudo: bool = False) -> Path:
    folder = OPTIONS.work / "models" / f"retinanet-{name}"
    if not has_model(folder, "retinanet"):
        folder.mkdir(parents=True, exist_ok=True)
        samples, began = [sample(plot, pseudo=pseudo) for plot in TRAINING], time.process_time()
        training_set = TrainingSet(
            folder,
            start,
            pseudo=samples if pseudo else [],
            labelled=[] if pseudo else samples,
            checkpoints=folder,
            report=lambda line: print(line, file=sys.stderr),
        )
        train_model(training.RetinanetTrainer(training_set, SETTINGS))
        print(f"{name}: {time.process_time() - began:.0f} s of CPU time", file=sys.stderr)
    return folder


def matched(trees: Trees, min_iou: float) -> list[PlotMatch]:
    members = [TRUTH.plot_members()[plot] for plot in HELD]
    found, reference = trees.boxes, TRUTH.trees.bounds.to_numpy()
    return match_boxes(found, reference, TRUTH.plots[HELD], members, min_iou)


def rates(trees: Trees, min_iou: float = 0.4) -> tuple[float, float, float]:
    hits, found, truth = np.sum(
        [(len(m.hits.found), len(m.found), len(m.reference)) for m in matched(trees, min_iou)], 0
    )
    return hits / max(found, 1), hits / truth, 2 * hits / (found + truth)


def show(label: str, *figures: float | None) -> None:
    print(f"| {label} | {' | '.join('–' if value is None else f'{value:.2f}' for value in figures)} |", flush=True)


def score(label: str, folder: Path, **changes: object) -> None:
    model = inference.load_model(folder, PIXEL, SHIFT)
    settings = SETTINGS.model_copy(update={"threshold": 0} | changes)
    images = (replace(layers_of(plot), arrays={}, files={}) for plot in HELD)
    ranked = Trees.join([inference.detect(layers, settings, model) for layers in images])
    trees, by_paper = (ranked[ranked.score >= level] for level in (model.card.threshold, PAPER_THRESHOLD))
    average, _ = ranked_scores(matched(ranked, 0.5), ranked.score)
    show(label, average, rates(trees, 0.5)[2], *rates(trees), model.card.threshold, rates(by_paper)[2])


if __name__ == "__main__":
    keep_freed_memory()
    pretrained = trained("self-supervised", pseudo=True)
    both, alone = trained("both", pretrained), trained("labels")
    print(f"{len(HELD)} held-out plots with {sum(len(TRUTH.plot_members()[plot]) for plot in HELD)} crowns\n")
    print("| Trained on | AP, IoU 0.5 | F1, IoU 0.5 | Precision | Recall | F1 | Threshold | F1 at threshold 0.15 |")
    print("|---" * 8 + "|")
    by_lidar = Trees.join([silva.detect(layers_of(plot), Silva()) for plot in HELD])
    show("LiDAR alone (`silva`)", None, rates(by_lidar, 0.5)[2], *rates(by_lidar), None, None)
    score("Self-supervised", pretrained)
    score("Labels alone", alone)
    score("Both", both)
    score("Both, `voting: false`", both, voting=False)
