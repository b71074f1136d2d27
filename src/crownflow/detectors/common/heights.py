"""Giving crowns that were found in an image their heights."""

from dataclasses import replace

import numpy as np

from crownflow.geometry.alignment import Shift
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers

_RINGS = np.linspace(0, 0.75, 6)  # shares of the outline; its rim may belong to a taller neighbour


def with_heights(trees: Trees, layers: Layers, shift: Shift, min_height: float) -> Trees:
    """Where there is height data, trees on roofs and on low ground are dropped."""
    if "nhm" not in layers or not len(trees):
        return trees
    centres = np.column_stack([trees.x, trees.y]) - shift
    rings = trees.outline[:, None] * _RINGS[:, None, None]  # (tree, ring, corner, 2)
    places = centres[:, None, None] + rings
    x, y = places.reshape(len(trees), -1, 2).transpose(2, 0, 1)
    built = layers.at("buildings", x, y) == 1
    height = np.fmax.reduce(layers.at("nhm", x, y) * ~built, axis=1).astype(np.float64)
    too_low, on_roof = height < min_height, built.mean(axis=1) >= 0.5  # an unknown height is not too low
    return replace(trees, height=height)[~too_low & ~on_roof]
