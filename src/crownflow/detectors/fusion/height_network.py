"""The network for heights alone. It is tiny, because a LiDAR survey may cover a whole county."""

import torch
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.network import as_planes, doubled, output_layer
from crownflow.training.networks.blocks import conv, unit

MULTIPLE = 8  # of cells that a side must be


def _stage(inputs: int, outputs: int, depth: int) -> nn.Sequential:
    halving = [conv(inputs, outputs, 3, 2), nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]
    return nn.Sequential(*halving, *(unit(outputs, outputs) for _ in range(depth)))


def height_features(heights: torch.Tensor) -> torch.Tensor:
    """The relief is given in metres and as a share of the height, since a sapling's top is shaped like a giant's."""
    known, heights = (~heights.isnan()).float(), heights.nan_to_num().clamp(min=0)
    around = functional.avg_pool2d(functional.avg_pool2d(heights, 2), 3, 1, 1)
    relief = heights - doubled(around)
    planes = [known, heights / 15, heights.clamp(max=4) / 2, 2 * torch.tanh(relief / 2), 4 * relief / (heights + 3)]
    return torch.cat(planes, 1).clamp_(-4, 4)


class HeightNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem = unit(5, 16)
        self.down1, self.down2, self.down3 = _stage(16, 24, 1), _stage(24, 48, 1), _stage(48, 64, 2)
        self.from3 = conv(64, 48, 1)
        self.up2, self.from2 = unit(48, 48), conv(48, 24, 1)
        self.up1, self.from1 = unit(24, 24), conv(24, 16, 1)
        self.up0, self.out = unit(16, 16), output_layer(16)

    def forward(self, heights: torch.Tensor) -> torch.Tensor:
        """The planes of (batch, 1, row, col) heights in metres, cell for cell."""
        cells = self.stem(height_features(heights).contiguous(memory_format=torch.channels_last))
        first = self.down1(cells)
        second = self.down2(first)
        x = self.up2(doubled(self.from3(self.down3(second))) + second)
        x = self.up1(doubled(self.from2(x)) + first)
        return as_planes(self.out(self.up0(doubled(self.from1(x)) + cells)))
