"""The pseudo-labels that the fusion network learns from."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from crownflow.detectors.fusion.refining import on_lit_pixels, towards_typical_size
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.pseudo_labels import as_labels, consensus, height_opinions, moved
from crownflow.geometry.alignment import Shift
from crownflow.geometry.boxes import best_partners, suppress
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels
from crownflow.training.samples import stack

if TYPE_CHECKING:
    from crownflow.training.model import Model

MIN_SCORE, SAME_TREE_IOU = 0.1, 0.3
AGREEMENT_BONUS, HEIGHT_ALONE = 0.4, 0.55


def _with_network(by_height: Trees, seen: Trees) -> Trees:
    """The network's crowns come first. The height detectors raise their confidence, and fill the gaps."""
    if not len(by_height) or not len(seen):
        return Trees.join([by_height, seen])
    iou, partner = best_partners(seen.boxes, by_height.boxes)
    support = by_height.score[partner] * (iou > SAME_TREE_IOU)
    seen = replace(seen, score=np.minimum(seen.score + AGREEMENT_BONUS * support, 1))
    both = Trees.join([seen, replace(by_height, score=HEIGHT_ALONE * by_height.score)])
    return both[suppress(both.boxes, both.score, 0.35, 0.7)]


def draw_labels(layers: Layers, window: Bounds, settings: Fusion, shift: Shift, model: "Model | None") -> Labels:
    grid = Grid.covering(layers.grid.bounds, 0.2)
    trees = moved(consensus(height_opinions(layers)), shift)
    trees = towards_typical_size(on_lit_pixels(trees, stack(layers, grid, shift), grid))
    if model:
        from crownflow.detectors.fusion.inference import detect

        every_guess = settings.model_copy(update={"threshold": MIN_SCORE})
        trees = _with_network(trees, detect(replace(layers, core=None), every_guess, model))
    return as_labels(trees, layers, window, shift)
