"""Train the shipped filter on generated roofs and on real and generated trees: sharp surfaces, then smooth ones.

python recipe/train_filter.py DATA WORK [--out FOLDER]
"""

import argparse
import copy
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from smooth_surfaces import closed_wood, smoothed
from torch import nn
from towns import town

from crownflow.config.loading import load_config
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.height import height_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.store import Layers
from crownflow.learning.model import SHIPPED
from crownflow.learning.networks.blocks import save_model
from crownflow.learning.networks.loop import Loss, Schedule, train
from crownflow.postprocess.roof_filter.examples import candidates
from crownflow.postprocess.roof_filter.fitting import BATCH, balanced_loss
from crownflow.postprocess.roof_filter.network import Network, load_network
from crownflow.postprocess.roof_filter.patches import MIN_HEIGHT, cut_patches
from crownflow.survey.catalogue import open_survey

TOWNS, WOODS, STEPS, SEED = 64, 80, 2600, 0
KEEPING = 1.0  # weight of the first stage's answers in the second
HELD_OUT = 3  # every third LiDAR file, from the first, is left for benchmarks/filter.py
ORIGIN = [
    "generated towns and woods",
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


def tree_patches(layers: Layers, most: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(cut_patches(layers, *points_in(layers, ("nhm",), rng)))[:most]


def surface(nhm: np.ndarray) -> Layers:
    return Layers(Grid(0, 0, nhm.shape[1], nhm.shape[0], 0.5), {"nhm": nhm})


def town_patches(
    layers: Layers, roof: np.ndarray, crown: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    x, y = points_in(layers, ("nhm", "chm") if "chm" in layers else ("nhm",), rng)
    cells = layers.grid.row_col(x, y)
    is_tree = ndimage.uniform_filter(crown * 1.0 - roof, 3)[cells] > 0
    clear = is_tree == crown[cells]
    return cut_patches(layers, x[clear], y[clear]), is_tree[clear]


def examples(data: Path) -> tuple[np.ndarray, ...]:
    """Patches, whether each shows a tree, and whether its surface is smooth."""
    rng, parts, crowns = np.random.default_rng(SEED), [], []
    for name in ("teak", "osbs", "mlbs", "berlin", "berlin-cir"):
        for layers in real_trees(data / name):
            parts.append((tree_patches(layers, 1200, rng), True, False))
            # Mirrored, a small plot becomes a wood without an edge.
            wood = np.pad(np.nan_to_num(layers["nhm"][2:-2, 2:-2]), 24, "reflect")
            most = 400 if "berlin" in name else 40
            parts += [(tree_patches(surface(smoothed(wood, rng)), most, rng), True, True) for _ in range(3)]
            crowns += lone_crowns(layers) * {"berlin": 0, "berlin-cir": 3}.get(name, 1)  # 1 m pixels would stand out
    parts += [(tree_patches(surface(closed_wood(rng)), 50, rng), True, True) for _ in range(WOODS)]
    for seed in range(1, TOWNS + 1):
        layers, roof, crown = town(seed, crowns)
        parts.append((*town_patches(layers, roof, crown, rng), seed % 4 == 0))
        if seed % 4:
            matched = Layers(layers.grid, {"nhm": smoothed(layers["nhm"], rng)})
            parts.append((*town_patches(matched, roof, crown, rng), True))
    flags = (np.concatenate([np.broadcast_to(part[index], len(part[0])) for part in parts]) for index in (1, 2))
    return np.concatenate([part[0] for part in parts]), *flags


def vary(batch: np.ndarray, rng: np.random.Generator) -> None:
    """Other heights, no returns, and the edge of a survey, which the small forest plots would else give away."""
    batch[:, 0] = batch[:, 0].astype(np.float32) * rng.uniform(0.75, 1.25, (len(batch), 1, 1))
    batch[rng.random(len(batch)) < 0.35, 1] = np.nan
    for patch in batch[: len(batch) // 6]:
        patch[:, : rng.integers(17)] = np.nan


def keeping_to(teacher: Network, sharp: np.ndarray, is_tree: np.ndarray) -> Loss:
    """How far a network strays from the teacher on sharp surfaces."""
    kinds = np.flatnonzero(~is_tree), np.flatnonzero(is_tree)

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        batch = sharp[np.column_stack([rng.choice(rows, BATCH // 2) for rows in kinds]).ravel()]
        vary(batch, rng)
        # Blends of two patches are as ambiguous as the sheds and shrubs on which real towns turn.
        blended = batch[BATCH // 2 :]
        blended[:, 0] = np.fmax(blended[:, 0], np.roll(batch[: BATCH // 2, 0], 1, axis=0) * rng.uniform(0.2, 0.6))
        turned = torch.from_numpy(batch).float().rot90(int(rng.integers(4)), (2, 3)).to(device)
        with torch.no_grad():
            wanted = teacher(turned)
        return nn.functional.smooth_l1_loss(network(turned), wanted)

    return loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public surveys")
    parser.add_argument("work", type=Path, help="for the patches, which are reused")
    parser.add_argument("--out", type=Path, default=SHIPPED)
    parser.add_argument("--start", type=Path, help="a model folder that takes the place of the first stage")
    parser.add_argument("--steps", type=int, default=STEPS, help="of each stage")
    arguments = parser.parse_args()
    if not (path := arguments.work / "filter-examples.npz").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *examples(arguments.data))
    patches, is_tree, is_smooth = np.load(path).values()
    print(f"{is_tree.sum()} trees and {(~is_tree).sum()} roofs, {is_smooth.sum()} of them smooth", flush=True)
    sharp = patches[~is_smooth], is_tree[~is_smooth]
    torch.manual_seed(SEED)
    if arguments.start:
        network = load_network(arguments.start)
        network.smooth_layers = None
    else:
        train(network := Network(), balanced_loss(*sharp, vary), Schedule(arguments.steps, 3e-3, SEED))
    # Smooth surfaces get layers of their own, since one set for both loses shrubs on sharp ones.
    both = copy.deepcopy(network).eval()
    learn = balanced_loss(patches[is_smooth], is_tree[is_smooth], vary)
    keep = keeping_to(both, *sharp)
    schedule = Schedule(arguments.steps, 1e-3, SEED, freeze_norms=True)
    history = train(network, lambda *step: learn(*step) + KEEPING * keep(*step), schedule)
    both.smooth_layers = network.layers
    save_model(arguments.out, both, both.card(ORIGIN, {"shipped": history}))


if __name__ == "__main__":
    main()
