"""What a network is asked to draw for a crop, and how far off it is."""

import numpy as np
import torch
from torch.nn import functional

from crownflow.detectors.fusion.network import CANOPY, COVER, HEAT, SIDES, STRIDE

SPREAD, MIN_SPREAD = 0.15, 1.6  # sigma of a centre: a share of its box's side, and at least so many half cells
TYPICAL_BUMP = 9.0  # sigma²; smaller trees weigh more in each cell, so that every tree counts alike
HEAT_WEIGHT, SIDE_WEIGHT = 7, 8  # the planes of a target that follow those of a network
TARGET_PLANES = 9


def blank_targets(rows: int, cols: int) -> np.ndarray:
    """They ask for nothing."""
    out = np.zeros((TARGET_PLANES, rows, cols), np.float32)
    out[[COVER, CANOPY]] = np.nan
    return out


def targets(boxes: np.ndarray, trust: np.ndarray, supervised: np.ndarray, crowns: np.ndarray) -> np.ndarray:
    """(TARGET_PLANES, row, col) on the square cells of `supervised` and `crowns`. Boxes are in half cells."""
    out = blank_targets(*supervised.shape)
    out[HEAT_WEIGHT], out[COVER] = supervised, np.where(supervised, crowns, np.nan)
    if not len(boxes):
        return out
    cells = (np.arange(len(supervised), dtype=np.float32) + 0.5) * STRIDE
    centre = (boxes[:, :2] + boxes[:, 2:]) / 2
    sigma = np.maximum(SPREAD * (boxes[:, 2:] - boxes[:, :2]), MIN_SPREAD)
    across, down = np.exp(-0.5 * np.minimum(((cells - centre[..., None]) / sigma[..., None]) ** 2, 40)).swapaxes(0, 1)
    bumps = down[:, :, None] * across[:, None, :]
    owner, heat = bumps.argmax(axis=0), bumps.max(axis=0)
    balance = np.clip(TYPICAL_BUMP / sigma.prod(axis=1), 0.4, 3)[owner]
    near = np.sqrt(heat)
    out[HEAT], out[HEAT_WEIGHT] = heat, supervised * (1 - near + near * balance * trust[owner, 0])
    left, top, right, bottom = np.moveaxis(boxes[owner], 2, 0)
    out[SIDES] = cells - left, cells[:, None] - top, right - cells, bottom - cells[:, None]
    inside = (out[SIDES].min(axis=0) > 0) & (heat > 0.1)
    out[SIDE_WEIGHT] = inside * supervised * heat * trust[owner, 1] / bumps.sum(axis=(1, 2))[owner]
    return out


def _overlap_loss(found: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """One minus the generalised IoU of two boxes around the same cell."""

    def area(sides: torch.Tensor) -> torch.Tensor:
        return (sides[:, 0] + sides[:, 2]) * (sides[:, 1] + sides[:, 3])

    shared, hull = area(torch.minimum(found, truth)), area(torch.maximum(found, truth))
    union = area(found) + area(truth) - shared
    return 2 - shared / union - union / hull


def plane_loss(out: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
    """Of a batch of planes against its targets."""
    heat = functional.binary_cross_entropy_with_logits(out[:, HEAT], wanted[:, HEAT], wanted[:, HEAT_WEIGHT])
    weights = wanted[:, SIDE_WEIGHT]
    sides = (_overlap_loss(out[:, SIDES], wanted[:, SIDES].clamp(min=0.1)) * weights).sum()
    masks = wanted[:, COVER : out.shape[1]]
    known = (~masks.isnan()).float()
    cover = functional.binary_cross_entropy_with_logits(out[:, COVER:], masks.nan_to_num(), known) * masks.shape[1]
    return 10 * heat + sides / weights.sum().clamp(min=len(out)) + 0.3 * cover
