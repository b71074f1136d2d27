"""How far each network's maps are from what a batch of crops asks for."""

import numpy as np
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from crownflow.detectors.fusion import crops
from crownflow.detectors.fusion.crops import Batch
from crownflow.detectors.fusion.encoder import TOKEN, Window, windows
from crownflow.detectors.fusion.networks import CANOPY, DEAD, SCORE, SIDES, Networks, normalised
from crownflow.detectors.fusion.settings import STRIDE

SCORE_FACTOR, CANOPY_FACTOR, DEAD_FACTOR = 8.0, 0.5, 0.3
POINT_OVERLAP = 0.8  # what is asked of the score where a label has no size
TEACHER_SHARE = 0.6  # of what a pupil is asked for, where there are labels too


def _overlaps(found: torch.Tensor, wanted: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The IoU of two boxes around the same cell, and one minus their generalised IoU."""

    def area(sides: torch.Tensor) -> torch.Tensor:
        return (sides[:, 0] + sides[:, 2]) * (sides[:, 1] + sides[:, 3])

    shared, hull = area(torch.minimum(found, wanted)), area(torch.maximum(found, wanted))
    union = area(found) + area(wanted) - shared
    return shared / union, 2 - shared / union - union / hull


def _distances(maps: torch.Tensor) -> torch.Tensor:
    return maps[:, SIDES].clamp(max=6).exp()


def _mean(losses: torch.Tensor, weights: torch.Tensor, least: float = 1) -> torch.Tensor:
    return (losses * weights).sum() / weights.sum().clamp(min=least)


def box_loss(maps: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """The middle of a crown, whatever its size, is asked for the overlap of the box that it draws.

    So a score needs no correction for size.
    """
    iou, misfit = _overlaps(_distances(maps), targets[:, crops.DISTANCES])
    middle = ((0.7 - targets[:, crops.AWAY]) / 0.4).clamp(0, 1)
    weight, sized = targets[:, crops.SCORE_WEIGHT], targets[:, crops.SIZE_TRUST]
    score = middle * torch.where(sized >= 0.5, iou.detach().sqrt(), POINT_OVERLAP)
    return SCORE_FACTOR * cross_entropy(maps[:, SCORE], score, weight) + _mean(misfit, middle * weight * sized)


def _cover_loss(maps: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    canopy = cross_entropy(maps[:, CANOPY], targets[:, crops.IS_CANOPY], targets[:, crops.CANOPY_WEIGHT])
    dead = cross_entropy(maps[:, DEAD], targets[:, crops.IS_DEAD], reduction="none")
    return CANOPY_FACTOR * canopy + DEAD_FACTOR * _mean(dead, targets[:, crops.DEAD_WEIGHT], 50 * len(maps))


def _windows(batch: Batch) -> list[Window]:
    return list(windows(np.ones([side // TOKEN for side in batch.colours.shape[2:]], bool), batch.first))


def photo_maps(network: nn.Module, batch: Batch) -> torch.Tensor:
    return network(batch.colours, _windows(batch))


def photo_loss(network: nn.Module, batch: Batch) -> torch.Tensor:
    maps = photo_maps(network, batch)
    return box_loss(maps, batch.targets) + _cover_loss(maps, batch.targets)


def height_loss(network: nn.Module, batch: Batch) -> torch.Tensor:
    return box_loss(network(batch.heights), batch.targets)


def pupil_loss(networks: Networks, pupil: nn.Module, batch: Batch) -> torch.Tensor:
    """The teacher's maps label all ground, also where nobody drew a tree."""
    assert networks.head
    with torch.no_grad():
        taught = photo_maps(networks.head, batch)
    maps, score = photo_maps(pupil, batch), taught[:, SCORE].sigmoid()
    _, misfit = _overlaps(_distances(maps), _distances(taught))
    dead = cross_entropy(maps[:, DEAD], taught[:, DEAD].sigmoid(), reduction="none")
    imitation = SCORE_FACTOR * cross_entropy(maps[:, SCORE], score) + _mean(misfit + DEAD_FACTOR * dead, score**2)
    imitation = imitation + CANOPY_FACTOR * cross_entropy(maps[:, CANOPY], taught[:, CANOPY].sigmoid())
    by_labels = box_loss(maps, batch.targets) + _cover_loss(maps, batch.targets)
    return torch.lerp(by_labels, imitation, TEACHER_SHARE)


def dead_loss(networks: Networks, layers: nn.Module, batch: Batch) -> torch.Tensor:
    """Of the layers `dead` of each photo network. They need only its tokens."""
    total = batch.targets.new_zeros(())
    for network, dead in zip(networks.for_photos(), layers.children()):
        with torch.no_grad():
            seen = network.tokens(normalised(batch.colours), _windows(batch))
        logits = nn.functional.interpolate(dead(seen).float(), scale_factor=TOKEN // STRIDE, mode="bilinear")[:, 0]
        losses = cross_entropy(logits, batch.targets[:, crops.IS_DEAD], reduction="none")
        total = total + _mean(losses, batch.targets[:, crops.DEAD_WEIGHT])
    return total


def gate_loss(networks: Networks, gate: nn.Module, batch: Batch) -> torch.Tensor:
    assert networks.head
    with torch.no_grad():
        by_photo, by_height = photo_maps(networks.head, batch), networks.height(batch.heights)
    targets = batch.targets.clone()
    targets[:, crops.SCORE_WEIGHT] *= ~(batch.heights[:, 0] + batch.colours[:, 0, ::STRIDE, ::STRIDE]).isnan()
    return box_loss(gate(by_photo, by_height, batch.heights), targets)
