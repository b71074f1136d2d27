"""The pseudo-labels that the treetop network learns from."""

from typing import Any

import numpy as np
import shapely

from crownflow.detectors import maxima, tophat
from crownflow.detectors.maxima import Maxima
from crownflow.detectors.pseudo_labels import moved
from crownflow.detectors.tophat import Tophat
from crownflow.detectors.treetop.settings import Treetop
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels


def rule_trees(layers: Layers, settings: Treetop, shift: Shift) -> Trees:
    """On the image, as the network's trees are."""
    crowns: dict[str, Any] = {"min_height": settings.min_height}
    if not settings.drop_branches:
        crowns |= {"min_area": 0, "min_width": 0}
    if settings.teacher == "tophat":
        rule = Tophat(disc=settings.disc, suppression=settings.suppression, **crowns)
        return moved(tophat.detect(layers, rule), shift)
    trees = maxima.detect(
        layers, Maxima(window=settings.window, window_growth=0, min_prominence=0, envelope=0, **crowns)
    )
    bare = ~np.isnan(layers.at("ndvi", trees.x, trees.y)) & (layers.at("green", trees.x, trees.y) == 0)
    return moved(trees[~bare], shift)


def draw_labels(layers: Layers, window: Bounds, settings: Treetop, shift: Shift) -> Labels:
    """Each label is a disc of its crown's area around the top, so that the centre of its box is the top."""
    trees, plot = rule_trees(layers, settings, shift), shapely.box(*window)
    discs = Trees.discs(trees.x, trees.y, trees.diameter / 2, trees.height, trees.score).polygons
    discs = discs[shapely.intersects(discs, plot)]
    return Labels(discs, np.ones(len(discs)), np.array([plot]), np.empty(0, object))
