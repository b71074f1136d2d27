"""What the network is asked to draw, a square of 3 × 3 pixels on each top, and the loss for missing it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from crownflow.detectors.common.crowns import smooth
from crownflow.detectors.common.settings import Crowns
from crownflow.detectors.treetop.decoding import logits_of
from crownflow.detectors.treetop.settings import Treetop
from crownflow.geometry.boxes import centres
from crownflow.training.networks.crops import Cropper, Pool
from crownflow.training.networks.loop import Loss
from crownflow.training.samples import HEIGHT, Sample

UNSUPERVISED = -100  # a class that the loss skips
SQUARE = np.array([-1, -1, 2, 2])  # around a top's pixel


def smooth_heights(sample: Sample) -> np.ndarray:
    """As the height rules smooth them."""
    return smooth(sample.values[HEIGHT], Crowns().smoothing, sample.grid)


def _highest_inside(boxes: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """(box, 2) column and row of the highest pixel in the middle half of a box. Its rim may be a taller neighbour."""
    tops, reach = np.floor(centres(boxes)).astype(int), ((boxes[:, 2:] - boxes[:, :2]) / 4).astype(int)
    for top, (left, upper), (right, lower) in zip(tops, (tops - reach).clip(0), (tops + reach + 1).clip(0)):
        if (part := heights[upper:lower, left:right]).any():
            row, col = np.unravel_index(part.argmax(), part.shape)
            top[:] = left + col, upper + row
    return tops


def with_top_squares(sample: Sample, *, centred: bool) -> Sample:
    """The sample with a square on each top as its boxes. `centred` boxes already have the top as their centre."""
    tops = np.floor(centres(sample.boxes)) if centred else _highest_inside(sample.boxes, smooth_heights(sample))
    supervised = sample.supervised & ~np.isnan(sample.values[HEIGHT])
    return replace(sample, boxes=(np.tile(tops, 2) + SQUARE).astype(np.float32), supervised=supervised)


def classes(squares: np.ndarray, supervised: np.ndarray) -> np.ndarray:
    """(row, col) 1 for treetop, 0 for background, or UNSUPERVISED."""
    found = np.zeros(supervised.shape, np.int64)
    for left, top, right, bottom in squares.round().astype(int).clip(0).tolist():
        found[top:bottom, left:right] = 1
    return np.where(supervised, found, UNSUPERVISED)


def weighted_loss(logits: torch.Tensor, wanted: torch.Tensor, top_weight: float) -> torch.Tensor:
    """Cross-entropy for each supervised pixel; 0 where there is none."""
    weights = torch.tensor([1.0, top_weight], device=logits.device)
    total = functional.cross_entropy(logits.float(), wanted, weights, ignore_index=UNSUPERVISED, reduction="sum")
    return total / (wanted != UNSUPERVISED).sum().clamp(min=1)


def patch_loss(pools: Sequence[Pool], settings: Treetop) -> Loss:
    cropper = Cropper(pools, settings.patch)

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        patches = cropper.draw(settings.batch, rng)
        wanted = torch.from_numpy(np.stack([classes(patch.boxes, patch.supervised) for patch in patches]))
        logits = network(torch.stack([patch.values for patch in patches]).to(device))
        return weighted_loss(logits, wanted.to(device), settings.top_weight)

    return loss


def whole_loss(network: nn.Module, samples: Sequence[Sample], top_weight: float) -> float:
    """On whole windows, as the network will see a tile."""
    losses = [
        weighted_loss(logits_of(network, s.values), torch.from_numpy(classes(s.boxes, s.supervised))[None], top_weight)
        for s in samples
    ]
    return float(np.average(losses, weights=[sample.supervised.sum() for sample in samples]))
