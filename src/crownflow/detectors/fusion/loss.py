"""What the fusion network is asked to draw for a crop, and how far off it is."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.network import COVER, HEAT, SIDES, STRIDE
from crownflow.training.networks.crops import Crop, Cropper, Pool
from crownflow.training.networks.loop import Loss

CROP, BATCH = 112, 12
SPREAD, MIN_SPREAD = 0.15, 1.6  # sigma of a centre: a share of its box's side, and at least so many pixels
TYPICAL_BUMP = 9.0  # sigma² in pixels; smaller trees weigh more in each cell, so that every tree counts alike


def targets(crop: Crop) -> np.ndarray:
    """(8, row, col): the heat and its weight, the four sides and their weight, and the crown cover."""
    size = crop.supervised.shape[0] // STRIDE
    out = np.zeros((8, size, size), np.float32)
    supervised = crop.supervised[::STRIDE, ::STRIDE]
    out[1], out[7] = supervised, np.where(supervised, crop.crowns[::STRIDE, ::STRIDE], np.nan)
    if not len(crop.boxes):
        return out
    cells = (np.arange(size, dtype=np.float32) + 0.5) * STRIDE
    centre = (crop.boxes[:, :2] + crop.boxes[:, 2:]) / 2
    sigma = np.maximum(SPREAD * (crop.boxes[:, 2:] - crop.boxes[:, :2]), MIN_SPREAD)
    across, down = np.exp(-0.5 * np.minimum(((cells - centre[..., None]) / sigma[..., None]) ** 2, 40)).swapaxes(0, 1)
    bumps = down[:, :, None] * across[:, None, :]
    owner, heat = bumps.argmax(axis=0), bumps.max(axis=0)
    balance = np.clip(TYPICAL_BUMP / sigma.prod(axis=1), 0.4, 3)[owner]
    near = np.sqrt(heat)
    out[0], out[1] = heat, supervised * (1 - near + near * balance * crop.trust[owner, 0])
    left, top, right, bottom = np.moveaxis(crop.boxes[owner], 2, 0)
    out[2:6] = cells - left, cells[:, None] - top, right - cells, bottom - cells[:, None]
    inside = (out[2:6].min(axis=0) > 0) & (heat > 0.1)
    out[6] = inside * supervised * heat * crop.trust[owner, 1] / bumps.sum(axis=(1, 2))[owner]
    return out


def _overlap_loss(found: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """One minus the generalised IoU of two boxes around the same cell."""

    def area(sides: torch.Tensor) -> torch.Tensor:
        return (sides[:, 0] + sides[:, 2]) * (sides[:, 1] + sides[:, 3])

    shared, hull = area(torch.minimum(found, truth)), area(torch.maximum(found, truth))
    union = area(found) + area(truth) - shared
    return 2 - shared / union - union / hull


def fusion_loss(pools: Sequence[Pool], batch: int = BATCH) -> Loss:
    cropper = Cropper(pools, CROP)

    def loss_of(network: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        crops = cropper.draw(batch, rng)
        wanted = torch.from_numpy(np.stack([targets(crop) for crop in crops])).to(device)
        pixel = torch.tensor([crop.pixel for crop in crops], device=device)
        out = network(torch.stack([crop.values for crop in crops]).to(device), pixel)
        heat = functional.binary_cross_entropy_with_logits(out[:, HEAT], wanted[:, 0], wanted[:, 1])
        sides = (_overlap_loss(out[:, SIDES], wanted[:, 2:6].clamp(min=0.1)) * wanted[:, 6]).sum()
        known = (~wanted[:, 7].isnan()).float()
        cover = functional.binary_cross_entropy_with_logits(out[:, COVER], wanted[:, 7].nan_to_num(), known)
        return 10 * heat + sides / wanted[:, 6].sum().clamp(min=batch) + 0.3 * cover

    return loss_of
