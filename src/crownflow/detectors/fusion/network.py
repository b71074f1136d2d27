"""The compact network: the first stages of a ResNet-18 with a second stem for height and NIR, and a light decoder."""

import torch
from torch import nn
from torch.nn import functional

from crownflow.training.networks.blocks import Block, conv, unit

STRIDE = 2  # input pixels in a cell of the output
MULTIPLE = 16  # of pixels that a side must be
HEAT, SIDES, COVER, CANOPY = 0, slice(1, 5), 5, 6  # output planes; the sides are left, top, right and bottom
PLANES = 7  # a model of format 1 lacks the last
NORMALISATION = {"colour_mean": 0.45, "colour_spread": 0.225, "height_scale": 12.0, "relief_scale": 2.0}


def with_blue(values: torch.Tensor) -> torch.Tensor:
    """(batch, 3, row, col) red, green and blue. Colour infrared has no blue, so that is guessed."""
    red, green, blue = values[:, :3].unbind(1)
    return torch.stack([red, green, torch.where(blue.isnan(), (red + green) * 0.45, blue)], 1)


def output_layer(inputs: int, planes: int = PLANES) -> nn.Conv2d:
    """It starts out finding next to nothing."""
    layer = nn.Conv2d(inputs, planes, 1)
    with torch.no_grad():
        layer.weight *= 0.3
        layer.bias.copy_(torch.tensor([-3.0] + [0] * (planes - 1)))  # type: ignore[union-attr]
    return layer


def as_planes(out: torch.Tensor) -> torch.Tensor:
    """Logits of a centre, half cells to the four sides of its box, and logits of a crown and of canopy."""
    out = out.float()
    return torch.cat([out[:, :1], 10 * out[:, SIDES].clamp(-3, 2.5).exp(), out[:, COVER:]], 1)


def doubled(x: torch.Tensor) -> torch.Tensor:
    return functional.interpolate(x, scale_factor=2, mode="bilinear")


def halved(x: torch.Tensor) -> torch.Tensor:
    """The mean of each 2 × 2 pixels. On a CPU, `avg_pool2d` takes five times as long."""
    rows = x[..., ::2, :] + x[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def features(values: torch.Tensor, pixel: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Colours at full size, and the rest at half size. What is missing is 0, as the padding is."""
    rgb = ((with_blue(values) - NORMALISATION["colour_mean"]) / NORMALISATION["colour_spread"]).nan_to_num_()
    cells = halved(values)
    red, green, _, nir, height = cells.split(1, 1)
    known = (~cells.isnan()).float()
    level = torch.cat([height.nan_to_num(), known[:, 4:]], 1)
    level = functional.avg_pool2d(functional.avg_pool2d(level, (7, 1), 1, (3, 0)), (1, 7), 1, (0, 3))
    relief = height - level[:, :1] / level[:, 1:].clamp(min=1e-3)
    planes = [
        (nir - NORMALISATION["colour_mean"]) / NORMALISATION["colour_spread"],
        3 * (nir - red) / (nir + red + 0.02),
        8 * (green - red) / (green + red + 0.02),
        height / NORMALISATION["height_scale"],
        height.clamp(0, 3) / 1.5,
        2 * torch.tanh(relief / NORMALISATION["relief_scale"]),
        known[:, 1:],
        torch.log2(pixel / 0.2).view(-1, 1, 1, 1) * known.amax(1, keepdim=True),
    ]
    return rgb, torch.cat(planes, 1).nan_to_num_()


class FusionNetwork(nn.Module):
    def __init__(self, planes: int = PLANES) -> None:
        super().__init__()
        self.conv1, self.bn1 = conv(3, 64, 7, 2), nn.BatchNorm2d(64)
        self.side = nn.Sequential(unit(11, 16), unit(16, 16))
        self.join = conv(16, 64, 3, 2)
        nn.init.normal_(self.join.weight, std=0.02)
        self.layer1 = nn.Sequential(Block(64, 64), Block(64, 64))
        self.layer2 = nn.Sequential(Block(64, 128), Block(128, 128))
        self.layer3 = nn.Sequential(Block(128, 256))
        self.from3, self.from2, self.from1 = unit(256, 64, 1), unit(128, 64, 1), unit(64, 64, 1)
        self.from0 = unit(64, 24, 1)
        self.from_side = conv(16, 24, 1)
        self.up2, self.up1, self.up0 = unit(64, 64), nn.Sequential(unit(64, 48), unit(48, 24, 1)), unit(24, 24)
        self.head = output_layer(24, planes)

    def forward(self, values: torch.Tensor, pixel: torch.Tensor) -> torch.Tensor:
        """(batch, plane, rows / 2, cols / 2), as `as_planes` describes them."""
        rgb, others = (x.contiguous(memory_format=torch.channels_last) for x in features(values, pixel))
        stem, side = self.bn1(self.conv1(rgb)).relu_(), self.side(others)
        first = self.layer1(functional.max_pool2d(stem, 3, 2, 1) + self.join(side))
        second = self.layer2(first)
        x = self.up2(doubled(self.from3(self.layer3(second))) + self.from2(second))
        x = self.up1(doubled(x) + self.from1(first))
        return as_planes(self.head(self.up0(doubled(x) + self.from0(stem) + self.from_side(side))))
