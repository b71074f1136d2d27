"""torchvision's RetinaNet, with a pyramid and anchors for crowns."""

from pathlib import Path
from typing import NamedTuple

import torch
import torchvision
from torch import nn
from torch.nn import functional
from torchvision.models.detection import RetinaNet
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.backbone_utils import BackboneWithFPN
from torchvision.models.detection.image_list import ImageList
from torchvision.ops.feature_pyramid_network import ExtraFPNBlock

from crownflow.detectors.retinanet.architecture import METHOD, Architecture
from crownflow.training.networks.weights import load_weights

MEAN, SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # of ImageNet's red, green and blue
LAST_STAGE = 5  # the level of a ResNet's last stage


class Outputs(NamedTuple):
    logits: torch.Tensor  # (image, anchor)
    offsets: torch.Tensor  # (image, anchor, 4)
    anchors: torch.Tensor  # (anchor, 4) left, top, right, bottom


class _CoarserLevels(ExtraFPNBlock):
    """Levels beyond the ResNet's, by strided convolutions. torchvision has only a block of exactly two."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.steps = nn.ModuleList(nn.Conv2d(width, width, 3, 2, 1) for _ in range(count))

    def forward(
        self, results: list[torch.Tensor], _: list[torch.Tensor], names: list[str]
    ) -> tuple[list[torch.Tensor], list[str]]:
        for index, step in enumerate(self.steps):
            results.append(step(results[-1].relu() if index else results[-1]))
            names.append(f"p{LAST_STAGE + 1 + index}")
        return results, names


def _pyramid(shape: Architecture) -> BackboneWithFPN:
    resnet = torchvision.models.get_model(shape.backbone, weights=None)
    levels = range(shape.first_level, min(shape.last_level, LAST_STAGE) + 1)
    return BackboneWithFPN(
        resnet,
        {f"layer{level - 1}": f"p{level}" for level in levels},
        [resnet.inplanes >> (LAST_STAGE - level) for level in levels],
        shape.pyramid_width,
        _CoarserLevels(max(0, shape.last_level - LAST_STAGE), shape.pyramid_width),
    )


class CrownNetwork(RetinaNet):
    """It leaves out torchvision's resizing of images, since a pixel has a fixed size on the ground."""

    def __init__(self, shape: Architecture) -> None:
        ratios = [(1 / shape.elongation, 1.0, shape.elongation)] * len(shape.anchors)
        super().__init__(_pyramid(shape), 1, anchor_generator=AnchorGenerator(shape.anchors, ratios))
        self.multiple = 2**shape.last_level
        for head in (self.head.classification_head, self.head.regression_head):
            head.conv = head.conv[: shape.head_depth]
            for block in head.conv:  # torchvision's small kernels take thousands of steps to wake
                nn.init.kaiming_normal_(block[0].weight, nonlinearity="relu")

    def forward(self, images: torch.Tensor) -> Outputs:
        """From (image, 3, row, col) colours between 0 and 1, NaN where missing."""
        mean, spread = (images.new_tensor(values)[:, None, None] for values in (MEAN, SPREAD))
        rows, cols = images.shape[2:]
        # torchvision spaces its anchors rightly only if every level divides the image.
        padding = (0, -cols % self.multiple, 0, -rows % self.multiple)
        images = functional.pad(((images - mean) / spread).nan_to_num(), padding)
        features = list(self.backbone(images.contiguous(memory_format=torch.channels_last)).values())
        found = self.head(features)
        # The anchors take their precision from the features, and bfloat16 cannot hold a pixel's position.
        shapes = [feature[:1, :1].float() for feature in features]
        (anchors,) = self.anchor_generator(ImageList(images[:1], [(rows, cols)]), shapes)
        return Outputs(found["cls_logits"][..., 0].float(), found["bbox_regression"].float(), anchors)


def load_network(folder: Path) -> CrownNetwork:
    network = CrownNetwork(Architecture.stored_in(folder))
    load_weights(folder, network, METHOD)
    return network.eval()
