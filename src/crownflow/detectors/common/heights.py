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
    outline = trees.outline
    places = outline.per_corner(centres)[:, None] + outline.corners[:, None] * _RINGS[:, None]  # (corner, ring, 2)
    x, y = places.transpose(2, 0, 1)
    built = layers.at("buildings", x, y) == 1
    height = outline.reduce(np.fmax, np.fmax.reduce(layers.at("nhm", x, y) * ~built, axis=1)).astype(np.float64)
    too_low = height < min_height  # an unknown height is not too low
    on_roof = outline.mean(built.sum(axis=1)) >= len(_RINGS) / 2
    return replace(trees, height=height)[~too_low & ~on_roof]
