"""What tells roofs from trees where there are no returns, as factors on the odds that the network gives."""

import numpy as np

from crownflow.inventory.table import Trees
from crownflow.layers import roofs
from crownflow.layers.store import Layers
from crownflow.postprocess.roof_filter.patches import MIN_HEIGHT

GREEN_ODDS, OTHER_ODDS = 20.0, 0.5  # where all, or nothing, around a top is green; trees also turn brown
PLANE_ODDS = 0.1
PLANE_REACH, PLANE_RISE = 2.0, 1.5  # metres across, and up or down, from a roof's face to its ridge or its eaves


def _on_planes(layers: Layers, trees: Trees) -> np.ndarray:
    grid, nhm = layers.grid, layers["nhm"]
    bare = nhm >= MIN_HEIGHT
    if "count" in layers:
        bare &= ~roofs.near(layers["count"] > 0, grid.pixels(3.0))
    if not bare.any():
        return np.zeros(len(trees), bool)
    planes = roofs.true_planes(nhm, bare, grid)
    if "top_class" in layers:  # where a cloud's planes were masked, tops appear along the cut
        planes |= bare & (layers["buildings"] == 1) & ~roofs.near(layers["buildings"] != 1, grid.pixels(1.0))
    row, col = grid.row_col(trees.x, trees.y)
    steps = np.arange(-grid.pixels(PLANE_REACH), grid.pixels(PLANE_REACH) + 1)
    around = (
        (row[:, None, None] + steps[:, None]).clip(0, grid.height - 1),
        (col[:, None, None] + steps).clip(0, grid.width - 1),
    )
    return (planes[around] & (abs(nhm[around] - nhm[row, col, None, None]) < PLANE_RISE)).any(axis=(1, 2))


def with_evidence(probability: np.ndarray, layers: Layers, trees: Trees) -> np.ndarray:
    """The probability of a tree, given the true planes beside each top and the colour of a cloud."""
    factor = np.where(_on_planes(layers, trees), PLANE_ODDS, 1.0)
    if "green_points" in layers:
        green = roofs.green_share(layers["green_points"], layers.grid)[layers.grid.row_col(trees.x, trees.y)]
        factor *= np.nan_to_num(OTHER_ODDS * (GREEN_ODDS / OTHER_ODDS) ** green, nan=1.0)
    return (factor * probability / (factor * probability + 1 - probability)).round(3)
