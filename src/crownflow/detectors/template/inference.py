"""The canopy and the trees of a tile."""

from dataclasses import replace

import numpy as np

from crownflow.detectors.common.heights import with_heights
from crownflow.detectors.template.classifier import Classifier, patch_side
from crownflow.detectors.template.graph_cut import graph_cut
from crownflow.detectors.template.matching import Templates, channels, match
from crownflow.detectors.template.model import CrownFinder
from crownflow.detectors.template.settings import Template
from crownflow.geometry.boxes import centres
from crownflow.geometry.grid import Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import UNKNOWN, Layers
from crownflow.training.model import Model
from crownflow.training.samples import HEIGHT, map_boxes, stack
from crownflow.training.validation import calibrated

BLOCK = 1024  # pixels
MARGIN = 32.0  # metres; the reach of the features and of the widest template


def label_pixels(
    values: np.ndarray, grid: Grid, classifier: Classifier, settings: Template
) -> tuple[np.ndarray, np.ndarray]:
    """The log-odds of a tree, and the canopy."""
    if not settings.use_height:
        classifier = replace(classifier, stumps={k: v for k, v in classifier.stumps.items() if "height" not in k})
    odds = classifier.odds(values, grid)
    return odds, graph_cut(odds, settings.smoothness / grid.pixel)


def find_crowns(
    values: np.ndarray, odds: np.ndarray, canopy: np.ndarray, templates: Templates, pixel: float, settings: Template
) -> tuple[np.ndarray, np.ndarray]:
    if not canopy.any():
        return np.empty((0, 4)), np.empty(0)
    return match(channels(values, odds), canopy, templates, pixel, settings)


def _paste(canopy: np.ndarray, grid: Grid, block: Grid, layers: Layers) -> None:
    """Onto the tile's own grid, where a cell is a tree if most of it is."""
    if target := layers.grid.overlap(Grid.covering(block.bounds, layers.grid.pixel)):
        share = Layers(grid, {"canopy": canopy}).on("canopy", target)
        layers["canopy"][layers.grid.slices(target)] = np.where(np.isnan(share), UNKNOWN, share >= 0.5)


def _trees_in(layers: Layers, block: Grid, settings: Template, model: Model[CrownFinder]) -> Trees:
    classifier, templates = model.estimator.classifier, model.estimator.templates
    # A kind of scene is decided on whole cells, so that all tiles agree on it.
    multiple = patch_side(model.pixel) if classifier.scenes else 1
    grid = Grid.covering(block.bounds.buffer(MARGIN), model.pixel, multiple=multiple)
    if not classifier.scenes:
        grid = grid.overlap(Grid.covering(layers.grid.bounds, model.pixel)) or block
    values = stack(layers, grid, model.shift)
    if np.isnan(values[:HEIGHT]).all():
        return Trees.empty()
    odds, canopy = label_pixels(values, grid, classifier, settings)
    _paste(np.where(np.isnan(odds), odds, canopy), grid, block, layers)
    boxes, fit = find_crowns(values, odds, canopy, templates, grid.pixel, settings)
    boxes, score = map_boxes(boxes, grid), calibrated(fit, model.card.calibration)
    x, y = centres(boxes).round(6).T
    trees = Trees.discs(x, y, (boxes[:, 2] - boxes[:, 0]) / 2, np.full(len(x), np.nan), score)
    threshold = model.card.threshold_unless(settings.threshold)
    return trees[(score >= threshold) & block.bounds.holds(x, y)]


def detect(layers: Layers, settings: Template, model: Model[CrownFinder]) -> Trees:
    """Also leaves the layer `canopy`, which is known in the core."""
    layers.arrays["canopy"] = np.full(layers.grid.shape, UNKNOWN, np.uint8)
    blocks = Grid.covering(layers.core or layers.grid.bounds, model.pixel).blocks(BLOCK)
    trees = Trees.join([_trees_in(layers, block, settings, model) for block in blocks])
    return with_heights(trees, layers, model.shift, settings.min_height)
