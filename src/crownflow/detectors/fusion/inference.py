"""The trees of a tile, by a trained fusion network."""

from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from crownflow.detectors.common.crowns import star_outlines
from crownflow.detectors.common.heights import with_heights
from crownflow.detectors.fusion.collars import with_collars_filled
from crownflow.detectors.fusion.decoding import ALIGNMENT, find_boxes, predict, ray_shares
from crownflow.detectors.fusion.network import STRIDE, FusionNetwork
from crownflow.detectors.fusion.settings import Fusion
from crownflow.geometry.alignment import Shift
from crownflow.geometry.boxes import centres
from crownflow.geometry.grid import Grid
from crownflow.geometry.tiling import HALO
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.model import Model
from crownflow.training.model_card import read_card
from crownflow.training.networks.device import pick_device
from crownflow.training.networks.weights import load_weights
from crownflow.training.samples import CHANNELS, HEIGHT, map_boxes, stack
from crownflow.training.validation import calibrated

BLOCK, MARGIN = 768, 96  # pixels; beyond the margin the network sees next to nothing
BARE_GROUND = 1.0  # metres; a block with nothing higher is skipped


def _fold_norms(module: nn.Module) -> None:
    """Merges each batch normalisation into the convolution that was declared just before it."""
    children = list(module.named_children())
    for (name, conv), (norm_name, norm) in zip(children, children[1:]):  # noqa: RUF007
        if isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
            setattr(module, name, fuse_conv_bn_eval(conv, norm))
            setattr(module, norm_name, nn.Identity())
    for child in module.children():
        _fold_norms(child)


def load_model(folder: Path, pixel: float, shift: Shift) -> Model:
    network = FusionNetwork().eval()
    load_weights(folder, network, "fusion")
    _fold_norms(network)
    network.to(pick_device(), memory_format=torch.channels_last)  # type: ignore[call-overload]
    return Model(network, read_card(folder, "fusion"), pixel, shift)


def _trees_in(layers: Layers, grid: Grid, settings: Fusion, model: Model) -> Trees:
    values = stack(layers, grid, model.shift)
    values[[name not in model.card.layers for name in CHANNELS]] = np.nan
    seen = ~np.isnan(values[0]) | ~np.isnan(values[HEIGHT])
    if not (seen & ~(values[HEIGHT] < BARE_GROUND)).any():
        return Trees.empty()
    planes = predict(model.estimator, values, grid.pixel, settings.views)
    if (filled := with_collars_filled(values, layers, grid)) is not None:
        planes = (planes + predict(model.estimator, filled, grid.pixel, settings.views)) / 2
    boxes, heat = find_boxes(planes)
    on_map, score = map_boxes(boxes, grid), calibrated(heat, model.card.calibration)
    x, y = centres(on_map).T
    trees = Trees(x, y, np.full(len(x), np.nan), score, star_outlines(ray_shares(planes, boxes))).fitted_to(on_map)
    threshold = model.card.threshold_unless(settings.threshold)
    return trees[(score >= threshold) & seen[grid.row_col(x, y)]]


def detect(layers: Layers, settings: Fusion, model: Model) -> Trees:
    # Every grid starts on a multiple of the network's coarsest step, so all tiles see a tree alike.
    # A plot within one halo is whole in each of its tiles, and is found better without an empty margin.
    is_plot = max(layers.grid.bounds.width, layers.grid.bounds.height) <= HALO
    if is_plot:
        whole = wanted = Grid.covering(layers.grid.bounds, model.pixel, multiple=STRIDE)
    else:
        whole = Grid.covering(layers.grid.bounds, model.pixel, multiple=ALIGNMENT)
        wanted = Grid.covering(layers.core or layers.grid.bounds, model.pixel, multiple=ALIGNMENT)
    parts = []
    for block in wanted.blocks(BLOCK):
        trees = _trees_in(layers, block.pad(MARGIN).overlap(whole) or block, settings, model)
        parts.append(trees[block.bounds.holds(trees.x, trees.y)])
    return with_heights(Trees.join(parts), layers, model.shift, settings.min_height)
