"""The treetop network against its teachers, with each tree's point matched to a reference crown. Times are CPU time.

No reference is trained on.
"""

import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from surveys import Run, parser, run

from crownflow.demo.writing import write_demo
from crownflow.detectors.treetop import inference, pseudo_labels, training
from crownflow.detectors.treetop.settings import Treetop
from crownflow.evaluation.scoring import evaluate
from crownflow.evaluation.settings import Evaluation
from crownflow.files import read_json
from crownflow.geometry import alignment
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.survey.vectors.annotations import read_annotations
from crownflow.training.labels import cut_sample
from crownflow.training.samples import stack
from crownflow.training.stages import train_model
from crownflow.training.training_set import TrainingSet
from crownflow.training.windows import WINDOW_MARGIN, keep_freed_memory

PIXEL = 0.3
SAME_TOP = 1.0  # metres
SITES = ("teak", "osbs", "mlbs", "berlin-cir", "demo")
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "maxima": {"teacher": "maxima"},
    "imagenet": {"imagenet": True},
    "plain": {"upsampling": "bilinear", "relief": 0},
    "rgb": {"ndvi": False},
    "round": {"rounds": 1},
    "patch": {"patch": 64},
    "unet": {"network": "unet"},
}


@dataclass
class Site:
    run: Run

    @classmethod
    def of(cls, name: str, data: Path, work: Path) -> "Site":
        survey, results = work / "demo-survey" if name == "demo" else data / name, work / name
        if name == "demo" and not survey.exists():
            write_demo(survey)
        if (results / "rasters" / "masks").exists():
            return cls(Run(results, read_json(results / "benchmark.json") | {"results": str(results)}))
        return cls(run(survey, results, "masks", cores=1, detector="maxima"))

    @cached_property
    def windows(self) -> list[tuple[Layers, Bounds, int]]:
        """Those that the workflow trains on."""
        plan, layers = self.run.plan, {tile.name: layers for tile, layers in self.run.tiles}
        return [
            (layers[plan.batches[batch][index].name].around(bounds, WINDOW_MARGIN), bounds, plot)
            for batch, rows in plan.models.sample.items()
            for index, plot, bounds in sorted(rows)
        ]

    @cached_property
    def shift(self) -> Shift:
        stacks = (stack(layers, Grid.covering(window, alignment.PIXEL)) for layers, window, _ in self.windows)
        return alignment.survey_shift(stacks, alignment.PIXEL)["applied_m"]

    def trees(self, detect: Any, *arguments: Any) -> Trees:
        found = ((tile, detect(layers, *arguments)) for tile, layers in self.run.tiles)
        return Trees.join([trees[tile.core.holds(trees.x, trees.y)] for tile, trees in found])

    def fit(self, settings: Treetop, folder: Path) -> inference.Model:
        samples = [
            cut_sample(
                layers, window, pseudo_labels.draw_labels(layers, window, settings, self.shift), PIXEL, self.shift, plot
            )
            for layers, window, plot in self.windows
        ]
        train_model(
            training.TreetopTrainer(
                TrainingSet(folder, None, [sample for sample in samples if sample], report=str), settings
            )
        )
        return inference.load_model(folder, PIXEL, self.shift)

    def scores(self, trees: Trees) -> str:
        plan = self.run.plan
        if not plan.reference:
            return f"{len(trees)} trees"
        reference = read_annotations(plan.reference, plan.survey.frame)
        metrics = evaluate(trees, reference, settings=Evaluation(match="crown", bootstrap=0)).metrics
        return " / ".join(f"{metrics[name]:.3f}" for name in ("recall", "precision", "f1"))


def every_top(layers: Layers, settings: Treetop, shift: Shift) -> Trees:
    """The teacher without its test of crown size, which the network's trees do not pass through either."""
    return pseudo_labels.rule_trees(layers, settings, shift, min_area=0, min_width=0)


def share_near(trees: Trees, others: Trees) -> float:
    distance, _ = KDTree(np.column_stack([others.x, others.y])).query(np.column_stack([trees.x, trees.y]))
    return float((distance <= SAME_TOP).mean())


def measure(site: Site, settings: Treetop, folder: Path) -> str:
    by_rule = site.trees(pseudo_labels.rule_trees, settings, site.shift)
    start = time.process_time()
    model = site.fit(settings, folder)
    fitted = time.process_time()
    found = site.trees(inference.detect, settings, model)
    times = f"{fitted - start:.0f} s | {time.process_time() - fitted:.1f} s"
    found.save(folder / "trees.npz")
    scores = " | ".join(map(site.scores, (by_rule, site.trees(every_top, settings, site.shift), found)))
    return f"{scores} | {share_near(by_rule, found):.0%} | {times}"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--imagenet", help="download, or a folder with the weights of ResNet-18")
    options.add_argument("--sites", nargs="+", choices=SITES, default=SITES)
    options.add_argument("--cases", nargs="+", choices=CASES, default=["default"])
    arguments = options.parse_args()
    if not arguments.imagenet and any("imagenet" in CASES[case] for case in arguments.cases):
        options.error("these cases need --imagenet")
    torch.set_num_threads(1)
    keep_freed_memory()
    print("Scores are recall / precision / F1.")
    print("| Survey | Case | Teacher | Unfiltered | Network | Same tops | Training | Detection |")
    for name in arguments.sites:
        site = Site.of(name, arguments.data, arguments.work)
        for case in arguments.cases:
            values = CASES[case]
            settings = Treetop(**values | ({"imagenet": arguments.imagenet} if "imagenet" in values else {}))
            figures = measure(site, settings, arguments.work / "treetop" / f"{name}-{case}")
            print(f"| {name} | {case} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
