"""What predicts a tree's stem: its height, its crown, and how the canopy falls away around it.

All but the crown's diameter come from the canopy height model, so they mean the same after any detector.
"""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.geometry.sampling import around, known_mean, ring
from crownflow.inventory.table import Trees

RINGS = {"canopy_4m": (2, 4), "canopy_6m": (4, 6), "canopy_9m": (6, 9), "canopy_14m": (9, 14)}  # metres
PREDICTORS = ("log_height", "log_crown_diameter", *RINGS, "crowding")
RING_SAMPLES, CROWDING_SAMPLES = 40, 100
CROWDING_REACH = 25.0  # metres
CROWDED = 0.7  # from here on, Berlin's stems are as thin as those of forests


def has_stem(trees: Trees) -> np.ndarray:
    return trees.height > 0


def predictors_of(trees: Trees, chm: np.ndarray, grid: Grid) -> np.ndarray:
    """(tree, PREDICTORS), for trees that have a height.

    A ring's value is its mean canopy height as a share of the tree's. Crowding is the share of the ground within
    CROWDING_REACH whose canopy is over half as high as the tree.
    """
    steps = [ring(*radii, RING_SAMPLES, grid.pixel) for radii in RINGS.values()]
    steps.append(ring(0, CROWDING_REACH, CROWDING_SAMPLES, grid.pixel))
    relative = around(chm, grid, trees.x, trees.y, np.vstack(steps)) / trees.height[:, None].astype(np.float32)
    *rings, wide = np.split(relative, RING_SAMPLES * np.arange(1, len(steps)), axis=1)
    columns, inner = [np.log(trees.height), np.log(trees.diameter)], np.ones(len(trees))
    for samples in rings:
        share = known_mean(samples.clip(0, 1), ~np.isnan(samples))
        columns.append(inner := np.where(np.isnan(share), inner, share))  # a ring may lie wholly beyond a small plot
    return np.column_stack([*columns, np.nan_to_num(known_mean(wide > 0.5, ~np.isnan(wide)))])


def is_crowded(predictors: np.ndarray) -> np.ndarray:
    return predictors[:, PREDICTORS.index("crowding")] >= CROWDED
