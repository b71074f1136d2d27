"""From one image to scored boxes."""

import numpy as np
import torch
from torchvision.ops import box_iou, clip_boxes_to_image, nms

from crownflow.detectors.retinanet.network import CrownNetwork
from crownflow.detectors.retinanet.settings import Retinanet
from crownflow.geometry.boxes import centres
from crownflow.training.networks.device import predicting_precision

MIN_SCORE = 0.05
VOTING_IOU = 0.5
MIN_SIDE = 1.0  # pixels
_WINNERS_AT_ONCE = 256  # bounds the table of overlaps


def _voted(winners: torch.Tensor, boxes: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
    votes = (box_iou(winners, boxes) > VOTING_IOU) * scores**2
    return votes @ boxes / votes.sum(dim=1, keepdim=True)


def find_boxes(network: CrownNetwork, colours: np.ndarray, settings: Retinanet) -> tuple[np.ndarray, np.ndarray]:
    """Boxes in the pixels of (3, row, col) colours, and their scores. No box is centred on a missing pixel."""
    return find_boxes_in_each(network, colours[None], settings)[0]


@torch.inference_mode()
def find_boxes_in_each(
    network: CrownNetwork, images: np.ndarray, settings: Retinanet
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The same for a batch of images."""
    device = next(network.parameters()).device
    with predicting_precision(device):
        logits, offsets, anchors = network(torch.from_numpy(images).to(device).float())
    return [_decode(network, *image, anchors, settings) for image in zip(images, logits.sigmoid(), offsets)]


def _decode(
    network: CrownNetwork,
    colours: np.ndarray,
    scores: torch.Tensor,
    offsets: torch.Tensor,
    anchors: torch.Tensor,
    settings: Retinanet,
) -> tuple[np.ndarray, np.ndarray]:
    likely = scores >= MIN_SCORE
    boxes = clip_boxes_to_image(network.box_coder.decode_single(offsets[likely], anchors[likely]), colours.shape[1:])
    whole = (boxes[:, 2:] - boxes[:, :2]).amin(dim=1) >= MIN_SIDE
    boxes, scores = boxes[whole], scores[likely][whole]
    kept = nms(boxes, scores, settings.suppression)
    winners = boxes[kept]
    if settings.voting and len(kept):
        winners = torch.cat([_voted(part, boxes, scores) for part in winners.split(_WINNERS_AT_ONCE)])
    found = winners.cpu().double().numpy()
    cols, rows = centres(found).astype(int).T
    seen = ~np.isnan(colours[:, rows, cols]).any(axis=0)
    return found[seen], scores[kept].cpu().double().numpy()[seen]
