"""The treetop network against its teachers, with each tree's point matched to a reference crown. Times are CPU time.

No reference is trained on. The case `paper` runs config/papers/treetop-fcn.yaml through the workflow, with a short
training. lidarhd has no reference crowns, so its trees are checked against its LiDAR classes, which no run uses.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from sites import Site, paper
from surveys import parser, run

from crownflow.demo.writing import write_demo
from crownflow.detectors.treetop import Treetop, inference, training
from crownflow.detectors.treetop.inference import probabilities
from crownflow.detectors.treetop.training import false_tops, with_top_squares
from crownflow.evaluation.scoring import evaluate
from crownflow.evaluation.settings import Evaluation
from crownflow.inventory.table import Trees
from crownflow.learning.labels import cut_sample
from crownflow.learning.samples import Sample
from crownflow.learning.stages import TrainingSet, train_model
from crownflow.processes import keep_freed_memory
from crownflow.survey.vectors.annotations import read_annotations

PIXEL = 0.3
SAME_TOP = 1.0  # metres
SITES = ("teak", "osbs", "mlbs", "lidarhd", "lidarhd-rgb", "berlin-cir", "demo")
SHORT = {"steps": 300, "batch": 16, "rate": 0.003}
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": paper("treetop-fcn")["treetop"] | SHORT,
    "maxima": {"teacher": "maxima"},
    "disc": {"disc": 1.5},
    "imagenet": {"imagenet": "download"},
    "plain": {"upsampling": "bilinear", "relief": 0},
    "round": {"rounds": 1},
    "rounds": {"rounds": 2},
    "unet": {"network": "unet"},
    # About as many pixels in a step as by default.
    "patch-64": {"patch": 64, "batch": 9},
    "patch-96": {"patch": 96, "batch": 4},
    "patch-128": {"patch": 128, "batch": 2},
}


def open_site(name: str, data: Path, work: Path) -> Site:
    if name == "demo":
        if not (survey := work / "demo-survey").exists():
            write_demo(survey)
        return Site.of(survey, work)
    if not name.startswith("lidarhd"):
        return Site.of(data / name, work)
    survey = data / "lidarhd"
    inputs = {"lidar": str(survey / "lidar" / "*77055_627760*")}  # the one file that the images cover
    settings: dict[str, Any] = {"inputs": inputs, "masks": {"building_class": False}}
    if name == "lidarhd":
        inputs["imagery"], settings["bands"] = str(survey / "cir" / "*.tif"), "nir,red,green"
    return Site.of(survey, work, f"{name}-under-image", **settings)


def pseudo_samples(site: Site, settings: Treetop) -> list[Sample]:
    samples = (
        cut_sample(layers, box, training.draw_labels(layers, box, settings, site.shift), PIXEL, site.shift, plot)
        for layers, box, plot in site.windows
    )
    return [sample for sample in samples if sample]


def by_class(site: Site, trees: Trees) -> str:
    """By the commonest class of the highest returns around each tree."""
    ((_, layers),) = site.run.tiles
    cells = layers.grid.row_col(trees.x - site.shift[0], trees.y - site.shift[1])
    votes = [ndimage.uniform_filter((layers["top_class"] == code) * 1.0, 3)[cells] for code in (5, 6)]
    return f"{len(trees)} trees, {(votes[0] > votes[1]).sum()} on class 5, {(votes[1] > votes[0]).sum()} on class 6"


def scores(site: Site, trees: Trees) -> str:
    plan = site.run.plan
    if not plan.reference:
        return by_class(site, trees) if plan.survey.of("lidar") else f"{len(trees)} trees"
    reference = read_annotations(plan.reference, plan.survey.frame)
    metrics = evaluate(trees, reference, settings=Evaluation(match="crown", bootstrap=0)).metrics
    return " / ".join(f"{metrics[name]:.3f}" for name in ("recall", "precision", "f1"))


def share_near(trees: Trees, others: Trees) -> float:
    distance, _ = KDTree(np.column_stack([others.x, others.y])).query(np.column_stack([trees.x, trees.y]))
    return float((distance <= SAME_TOP).mean())


def measure(site: Site, case: str, folder: Path, seed: int) -> str:
    settings, start = Treetop(**CASES[case]), time.process_time()
    samples = pseudo_samples(site, settings)
    if case == "paper":
        config = {key: value for key, value in site.run.config.items() if key not in ("data", "results")}
        config |= paper("treetop-fcn", treetop=SHORT, seed=seed)
        folder = run(Path(site.run.config["data"]), folder, cores=1, **config).results / "model"
    else:
        train_model(training.TreetopTrainer(TrainingSet(folder, None, samples, seed=seed, report=str), settings))
    model, fitted = inference.load_model(folder, PIXEL, site.shift), time.process_time()
    found = site.trees(inference.detect, settings, model)
    times = f"{fitted - start:.0f} s | {time.process_time() - fitted:.1f} s"
    teacher, unfiltered = (
        site.trees(training.rule_trees, settings.model_copy(update=changes), site.shift)
        for changes in ({}, {"drop_branches": False})
    )
    false = sum(
        len(false_tops(with_top_squares(sample, centred=True), probabilities(model.estimator, sample.values), settings))
        for sample in samples
    )
    figures = " | ".join(scores(site, trees) for trees in (teacher, unfiltered, found))
    return f"{'+'.join(model.card.layers)} | {figures} | {false} | {share_near(teacher, found):.0%} | {times}"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sites", nargs="+", choices=SITES, default=SITES)
    options.add_argument("--cases", nargs="+", choices=CASES, default=["default"])
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    torch.set_num_threads(1)
    keep_freed_memory()
    print("Scores are recall / precision / F1.")
    print("| Survey | Case | Reads | Teacher | Unfiltered | Network | False tops | Same tops | Training | Detection |")
    for name in arguments.sites:
        site = open_site(name, arguments.data, arguments.work)
        for case in arguments.cases:
            figures = measure(site, case, arguments.work / "treetop" / f"{name}-{case}", arguments.seed)
            print(f"| {name} | {case} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
