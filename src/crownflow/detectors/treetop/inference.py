"""The trees of a tile, by a trained treetop network."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import nn
from torch.nn import functional

from crownflow.detectors.base import Crowns
from crownflow.detectors.crowns import CANOPY_EDGE, canopy_surface, crowns_from_labels, standing_apart, watershed
from crownflow.detectors.treetop import Treetop
from crownflow.detectors.treetop.network import STRIDE, load_network
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.learning.model import Model
from crownflow.learning.networks.device import pick_device, read_ahead
from crownflow.learning.samples import stack

BLOCK, MARGIN = 1280, 72  # pixels; the networks see no farther than the margin
CROWNS = Crowns()


@torch.no_grad()
def logits_of(network: nn.Module, values: np.ndarray) -> torch.Tensor:
    """(1, class, row, col) for a (channel, row, col) stack of any size."""
    rows, cols = values.shape[1:]
    batch = torch.from_numpy(values).to(next(network.parameters()).device, torch.float32)[None]
    padded = functional.pad(batch, (0, -cols % STRIDE, 0, -rows % STRIDE), value=np.nan)
    return network(padded)[..., :rows, :cols].cpu()


def probabilities(network: nn.Module, values: np.ndarray) -> np.ndarray:
    logits = logits_of(network, values)[0]
    return torch.sigmoid(logits[1] - logits[0]).numpy()


def region_tops(probability: np.ndarray, height: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """(top, 2) row and column of the highest pixel of each treetop region, and that region's highest probability.

    Tops come highest first. Of equal pixels, the first in reading order wins.
    """
    regions, count = ndimage.label((probability > threshold) & ~np.isnan(height))
    rows, cols = np.nonzero(regions)
    region, scores = regions[rows, cols], np.zeros(count + 1)
    np.maximum.at(scores, region, probability[rows, cols].astype(float))
    order = np.argsort(-height[rows, cols], kind="stable")
    _, first_of_each = np.unique(region[order], return_index=True)
    best = order[np.sort(first_of_each)]
    return np.column_stack([rows[best], cols[best]]), scores[region[best]]


def load_model(folder: Path, pixel: float, shift: Shift) -> Model:
    network, card = load_network(folder)
    network.to(pick_device(), memory_format=torch.channels_last)  # type: ignore[call-overload]
    return Model(network, card, pixel, shift)


def _probability_map(layers: Layers, whole: Grid, canopy: np.ndarray, model: Model) -> np.ndarray:
    probability = np.zeros(whole.shape, np.float32)
    blocks = [block for block in whole.blocks(BLOCK) if canopy[whole.slices(block)].any()]
    views = [block.pad(MARGIN).overlap(whole) or block for block in blocks]
    device = next(model.estimator.parameters()).device
    stacks = read_ahead((stack(layers, seen, model.shift) for seen in views), device)
    for block, seen, values in zip(blocks, views, stacks, strict=True):
        probability[whole.slices(block)] = probabilities(model.estimator, values)[seen.slices(block)]
    return probability


def trees_at(
    layers: Layers, grid: Grid, probability: np.ndarray, settings: Treetop, threshold: float, shift: Shift
) -> Trees:
    """One tree for each treetop region of `probability`, which lies on `grid` and on the image."""
    surface = canopy_surface(layers, CROWNS)
    rows, cols = _height_cells(layers, grid, shift)
    pixels, scores = region_tops(probability, surface[rows[:, None], cols], threshold)
    tops = np.column_stack([rows[pixels[:, 0]], cols[pixels[:, 1]]])
    high = layers["chm"][tuple(tops.T)] >= max(settings.min_height, CANOPY_EDGE)
    tops, scores = tops[high], scores[high]
    apart = standing_apart(tops, settings.suppression / layers.grid.pixel)
    tops, scores = tops[apart], scores[apart]
    if not len(tops):
        return Trees.empty()
    labels, reach = watershed(surface, surface > CANOPY_EDGE, tops), np.full(len(tops), CROWNS.max_radius)
    trees = crowns_from_labels(labels, tops, layers["chm"], surface, layers.grid, CROWNS.crown_floor, reach)
    return replace(trees, x=trees.x + shift[0], y=trees.y + shift[1], score=scores)


def _height_cells(layers: Layers, grid: Grid, shift: Shift) -> tuple[np.ndarray, np.ndarray]:
    """For each row and each column of `grid`, that of the height data under it."""
    x, y = grid.xy(np.arange(grid.height), np.arange(grid.width))
    return layers.grid.row_col(x - shift[0], y - shift[1])


def detect(layers: Layers, settings: Treetop, model: Model) -> Trees:
    # Every grid starts on a multiple of the network's coarsest step, so all tiles see a tree alike.
    whole = Grid.covering(layers.grid.bounds, model.pixel, multiple=STRIDE)
    rows, cols = _height_cells(layers, whole, model.shift)
    probability = _probability_map(layers, whole, (layers["chm"] > 0)[rows[:, None], cols], model)
    threshold = model.card.threshold_unless(settings.threshold)
    return trees_at(layers, whole, probability, settings, threshold, model.shift)
