"""Targets for the compact network, drawn by the heads: their doubts teach more in a step than the labels alone do."""

from dataclasses import replace

import numpy as np
import torch

from crownflow.detectors.fusion.batches import Example
from crownflow.detectors.fusion.loss import HEAT_WEIGHT, MIN_SPREAD, SIDE_WEIGHT, SPREAD, TYPICAL_BUMP
from crownflow.detectors.fusion.network import COVER, HEAT, SIDES, STRIDE
from crownflow.detectors.fusion.networks import Networks
from crownflow.training.samples import HEIGHT


@torch.inference_mode()
def taught_by(networks: Networks, example: Example, label_share: float) -> Example:
    """Where the example has labels, they make up `label_share` of the heat and of the boxes' weight."""
    example = example.part(0, 0, len(example.tokens) + len(example.tokens) % 2)
    values = torch.from_numpy(example.values[None]).clone()
    values[:, HEIGHT] = np.nan
    out = networks.mean_of_heads(values, networks.project(torch.from_numpy(example.tokens[None]).float()))[0]
    heat, sides, masks = out[HEAT].sigmoid().numpy(), out[SIDES].numpy(), out[COVER:].sigmoid().numpy()

    labels, seen = example.targets, ~np.isnan(example.values[0, ::STRIDE, ::STRIDE])
    share = label_share * (labels[HEAT_WEIGHT] > 0)
    spread = np.maximum(SPREAD * (sides[:2] + sides[2:]), MIN_SPREAD).prod(axis=0)
    by_head = (1 - share) * seen * (heat > 0.05) * heat / (2 * np.pi * spread / STRIDE**2) * 2
    by_label = share * labels[SIDE_WEIGHT]

    wanted = np.empty_like(labels)
    wanted[HEAT] = share * labels[HEAT] + (1 - share) * heat
    near = np.sqrt(wanted[HEAT])
    wanted[HEAT_WEIGHT] = seen * (1 - near + near * np.clip(TYPICAL_BUMP / spread, 0.4, 3))
    wanted[SIDE_WEIGHT] = by_head + by_label
    wanted[SIDES] = sides + (labels[SIDES] - sides) * by_label / (wanted[SIDE_WEIGHT] + 1e-9)
    wanted[COVER:HEAT_WEIGHT] = np.where(seen, masks, np.nan)
    return replace(
        example, values=example.values.astype(np.float16), tokens=example.tokens[..., :0].copy(), targets=wanted
    )
