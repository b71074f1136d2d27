"""RetinaNet's focal and box losses, on the supervised ground."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn
from torchvision.ops import box_iou, sigmoid_focal_loss

from crownflow.detectors.retinanet.network import CrownNetwork, Outputs
from crownflow.training.networks.crops import Crop, Cropper, Pool, Variation, with_blank_edges
from crownflow.training.networks.loop import Loss
from crownflow.training.samples import Sample

BACKGROUND = -1  # of torchvision's matcher; lower values are ignored
VARIATION = Variation(zoom=1.25, colour=0.5, height=0, drop=0)
# A ResNet that never saw missing pixels can answer them with huge activations, and so with hundreds of boxes.
BLANK_EDGE_CHANCE = 0.15


def _of_crop(network: CrownNetwork, outputs: Outputs, index: int, crop: Crop) -> tuple[torch.Tensor, int]:
    """The summed loss, and how many anchors have a crown."""
    logits, offsets, anchors = outputs.logits[index], outputs.offsets[index], outputs.anchors
    boxes, trust = (anchors.new_tensor(values) for values in (crop.boxes, crop.trust))
    matches = torch.full_like(logits, BACKGROUND, dtype=torch.long)
    if len(boxes):
        quality = box_iou(boxes, anchors)
        # The matcher gives each box its best anchors, which for a box that touches none would be all of them.
        touched = quality.amax(dim=1) > 0
        boxes, trust = boxes[touched], trust[touched]
        matches = network.proposal_matcher(quality[touched]) if len(boxes) else matches
    cols, rows = ((anchors[:, :2] + anchors[:, 2:]) / 2).long().clamp(0, len(crop.supervised) - 1).T
    supervised = torch.as_tensor(crop.supervised.copy(), device=anchors.device)[rows, cols]
    crown = matches >= 0
    weights = ((matches == BACKGROUND) & supervised).float()
    weights[crown] = trust[matches[crown], 0]
    wanted = network.box_coder.encode_single(boxes[matches[crown]], anchors[crown])
    misfit = (offsets[crown] - wanted).abs().sum(dim=1) * trust[matches[crown], 1]
    return (sigmoid_focal_loss(logits, crown.float()) * weights).sum() + misfit.sum(), int(crown.sum())


def batch_loss(network: CrownNetwork, outputs: Outputs, crops: Sequence[Crop]) -> torch.Tensor:
    """Divided by the crowns of the whole batch: a small crop often has none."""
    losses, counts = zip(*(_of_crop(network, outputs, index, crop) for index, crop in enumerate(crops)))
    return torch.stack(losses).sum() / max(sum(counts), len(crops))


def crown_loss(samples: Sequence[Sample], side: int, batch: int) -> Loss:
    cropper = Cropper([Pool(samples, variation=VARIATION)], side)

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        assert isinstance(network, CrownNetwork)
        crops = [with_blank_edges(crop, rng, BLANK_EDGE_CHANCE) for crop in cropper.draw(batch, rng)]
        return batch_loss(network, network(torch.stack([crop.values[:3] for crop in crops]).to(device)), crops)

    return loss
