"""Train the shipped filter on generated roofs and on real and generated trees.

python training/train_filter.py DATA WORK [--out FOLDER]
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from towns import town

from crownflow.config.loading import load_config
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.height import height_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.store import Layers
from crownflow.postprocess.roof_filter.examples import candidates
from crownflow.postprocess.roof_filter.fitting import balanced_loss
from crownflow.postprocess.roof_filter.network import Network
from crownflow.postprocess.roof_filter.patches import MIN_HEIGHT, cut_patches
from crownflow.survey.catalogue import open_survey
from crownflow.training.model_card import SHIPPED
from crownflow.training.networks.loop import Schedule, train
from crownflow.training.networks.weights import save_model

TOWNS, STEPS, SEED = 64, 2600, 0
HELD_OUT = 3  # every third LiDAR file, from the first, is left for benchmarks/filter.py
ORIGIN = [
    "generated towns",
    "trees of NEON's TEAK, OSBS and MLBS LiDAR (CC BY 4.0), model-labelled",
    "trees of Berlin's canopy models (Geoportal Berlin, Umweltatlas, M. Münzinger; dl-de/by-2-0), model-labelled",
]


def real_trees(folder: Path) -> Iterator[Layers]:
    """Height models that hold nothing but vegetation."""
    config = load_config({"data": folder} | ({"bands": "nir,red,green"} if folder.name == "berlin-cir" else {}))
    survey = open_survey(config)
    lidar = sorted(survey.of("lidar"), key=lambda source: source.path)
    for source in [s for number, s in enumerate(lidar) if number % HELD_OUT] or survey.of("chm")[:1]:
        x, y = source.bounds.centre
        bounds = source.bounds.clip(Bounds(x - 200, y - 200, x + 200, y + 200)).snap(1)
        with tempfile.TemporaryDirectory() as scratch:
            points = Path(scratch, "points.zip")
            reduce_lidar([source] if lidar else [], survey.frame, 0.5, points)
            arrays = height_layers(bounds, [source], survey.frame, config.height, point_grids=[points])
        yield Layers(Grid.covering(bounds, 0.5), arrays, sources=[source])


def lone_crowns(layers: Layers) -> list[np.ndarray]:
    """Trees and small groups that stand free, cut out."""
    nhm = np.nan_to_num(layers["nhm"])
    groups, _ = ndimage.label(ndimage.binary_closing(nhm > MIN_HEIGHT))
    cut = (nhm[box] * (groups[box] == number) for number, box in enumerate(ndimage.find_objects(groups), 1))
    return [crown for crown in cut if min(crown.shape) > 4 and max(crown.shape) < min(50, min(nhm.shape) - 2)]


def points_in(layers: Layers, surfaces: tuple[str, ...], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Tops, and as many points beside them: not every detector puts its point on the top."""
    tops = candidates(layers, surfaces)
    x, y = (np.concatenate([v, v + rng.normal(0, 1, len(v))]) for v in (tops.x, tops.y))
    raised = layers.at("nhm", x, y) >= MIN_HEIGHT
    return x[raised], y[raised]


def examples(data: Path) -> tuple[np.ndarray, np.ndarray]:
    rng, patches, labels, crowns = np.random.default_rng(SEED), [], [], []
    for name in ("teak", "osbs", "mlbs", "berlin", "berlin-cir"):
        for layers in real_trees(data / name):
            patches.append(rng.permutation(cut_patches(layers, *points_in(layers, ("nhm",), rng)))[:1200])
            labels.append(np.ones(len(patches[-1]), bool))
            crowns += lone_crowns(layers) * {"berlin": 0, "berlin-cir": 3}.get(name, 1)  # 1 m pixels would stand out
    print(f"{sum(map(len, labels))} patches of real trees, {len(crowns)} crowns", flush=True)
    for seed in range(1, TOWNS + 1):
        layers, roof, crown = town(seed, crowns)
        x, y = points_in(layers, ("nhm", "chm"), rng)
        cells = layers.grid.row_col(x, y)
        is_tree = ndimage.uniform_filter(crown * 1.0 - roof, 3)[cells] > 0
        clear = is_tree == crown[cells]
        patches.append(cut_patches(layers, x[clear], y[clear]))
        labels.append(is_tree[clear])
    return np.concatenate(patches), np.concatenate(labels)


def vary(batch: np.ndarray, rng: np.random.Generator) -> None:
    """Other heights, no returns, and the edge of a survey, which the small forest plots would else give away."""
    batch[:, 0] = batch[:, 0].astype(np.float32) * rng.uniform(0.75, 1.25, (len(batch), 1, 1))
    batch[rng.random(len(batch)) < 0.35, 1] = np.nan
    for patch in batch[: len(batch) // 6]:
        patch[:, : rng.integers(17)] = np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public surveys")
    parser.add_argument("work", type=Path, help="for the patches, which are reused")
    parser.add_argument("--out", type=Path, default=SHIPPED)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    if not (path := arguments.work / "filter-patches.npz").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *examples(arguments.data))
    patches, is_tree = np.load(path).values()
    print(f"{is_tree.sum()} trees and {(~is_tree).sum()} roofs", flush=True)
    torch.manual_seed(SEED)
    network = Network()
    history = train(network, balanced_loss(patches, is_tree, vary), Schedule(arguments.steps, 3e-3, SEED))
    save_model(arguments.out, network, network.card(ORIGIN, {"shipped": history}))


if __name__ == "__main__":
    main()
