"""Prediction by a general model: its networks look at several scales, and their planes are blended cell by cell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from crownflow.detectors.fusion.network import CANOPY, COVER, HEAT, SIDES, STRIDE, halved
from crownflow.detectors.fusion.networks import Networks

SCALES = (1, 2, 4)  # pixels of the values in one that a network sees
ALIGNMENT = 16 * SCALES[-1]  # of pixels that a side must be
SCALE_WEIGHTS = (1.0, 1.0, 0.5)
BEST_SIDE, SIDE_RANGE = 18, 0.6  # pixels across the crown that a scale sees best, and the spread of its logarithm
HEIGHT_SHARE = 0.15  # of the height network, where there is an image too


class Opinion(NamedTuple):
    planes: torch.Tensor  # (PLANES, row, col) on the finest cells
    weight: torch.Tensor  # (row, col)


def scales_for(views: int) -> tuple[int, ...]:
    return SCALES[:1] if views == 1 else SCALES


def _pooled(values: torch.Tensor, scale: int) -> torch.Tensor:
    """The mean of what is known, so that the data's edge does not move inwards."""
    if scale == 1:
        return values
    known, total = (~values.isnan()).float(), values.nan_to_num()
    for _ in range(round(math.log2(scale))):
        known, total = halved(known), halved(total)
    return total / known


def _image_planes(networks: Networks, values: torch.Tensor, tokens: torch.Tensor | None, scale: int) -> torch.Tensor:
    seen = _pooled(values, scale)
    if tokens is None:
        out = networks.compact(seen, torch.full((1,), 0.2, device=values.device))
    else:
        out = networks.mean_of_heads(seen, tokens[None])
    out[:, SIDES] *= scale
    return _as_chances((out if scale == 1 else functional.interpolate(out, scale_factor=scale, mode="bilinear"))[0])


def _by_crown_size(planes: Sequence[torch.Tensor]) -> torch.Tensor:
    """(scale, row, col) shares: each scale counts most for the crowns that it sees best."""
    sides = torch.stack([each[SIDES] for each in planes])
    log_side = ((sides[:, 0] + sides[:, 2]) * (sides[:, 1] + sides[:, 3])).log().mean(dim=0) / 2
    misfit = torch.stack([log_side - math.log(BEST_SIDE * scale) for scale in SCALES[: len(planes)]])
    prior = torch.tensor(SCALE_WEIGHTS[: len(planes)], device=misfit.device).log()[:, None, None]
    return torch.softmax(prior - 0.5 * (misfit / SIDE_RANGE) ** 2, dim=0)


def _as_chances(planes: torch.Tensor) -> torch.Tensor:
    planes = planes.contiguous()
    for plane in (HEAT, COVER, CANOPY):
        planes[plane].sigmoid_()
    return planes


def _blend(opinions: Sequence[Opinion]) -> torch.Tensor:
    """A box comes most from the opinion that is surest of a centre."""
    if len(opinions) == 1:
        return opinions[0].planes
    blended = torch.zeros_like(opinions[0].planes)
    for planes, weight in opinions:
        vote = weight * planes[HEAT] + 1e-9
        blended[HEAT] += vote
        blended[SIDES].addcmul_(planes[SIDES], vote)
        blended[COVER:].addcmul_(planes[COVER:], weight)
    blended[SIDES] /= blended[HEAT]
    return blended


@torch.inference_mode()
def general_planes(
    networks: Networks, values: np.ndarray, tokens: Sequence[torch.Tensor | None], heights: np.ndarray
) -> np.ndarray:
    """(PLANES, row, col) with probabilities in place of logits.

    `tokens` has an entry for each scale, which is None without the encoder. `heights` lie on the cells.
    """
    opinions: list[Opinion] = []
    image_share = torch.zeros(heights.shape, device=networks.device)
    on_cells = torch.from_numpy(heights).to(networks.device).float()
    if tokens:
        batch = torch.from_numpy(values).to(networks.device).float()[None]
        has_image = functional.max_pool2d((~batch[:, 0].isnan()).float(), STRIDE)[0]
        image_share = has_image * torch.where(on_cells.isnan(), 1, 1 - HEIGHT_SHARE)
        planes = [_image_planes(networks, batch, given, scale) for given, scale in zip(tokens, SCALES)]
        opinions += map(Opinion, planes, _by_crown_size(planes) * image_share)
    if not on_cells.isnan().all():
        opinions.append(Opinion(_as_chances(networks.height(on_cells[None, None])[0]), 1 - image_share))
    return _blend(opinions).cpu().numpy()
