"""The network of quality=best: it draws the planes from the encoder's tokens, the image itself and the heights."""

import torch
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.encoder import FEATURES
from crownflow.detectors.fusion.network import STRIDE, as_planes, doubled, features, output_layer
from crownflow.training.networks.blocks import Block, conv, unit

PROJECTED = 96
TOKEN_PIXELS = 8  # of the values, which have half the encoder's resolution


def _halving(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(conv(inputs, outputs, 3, 2), nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


def head_inputs(values: torch.Tensor) -> torch.Tensor:
    # It is not told the pixel size, so that what it learns of small crowns serves for large ones.
    rgb, others = features(values, torch.full((len(values),), 0.2, device=values.device))
    inputs = torch.cat([functional.pixel_unshuffle(rgb, STRIDE), others], 1)
    return inputs.contiguous(memory_format=torch.channels_last)


class Head(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.project = nn.Linear(FEATURES, PROJECTED, bias=False)
        self.stem, self.down1, self.down2 = unit(23, 24), _halving(24, 32), _halving(32, PROJECTED)
        self.tokens = Block(PROJECTED, PROJECTED)
        self.wide = nn.Sequential(_halving(PROJECTED, PROJECTED), unit(PROJECTED, PROJECTED))
        self.joined = unit(PROJECTED, PROJECTED)
        # A token knows where in it an edge or a top lies. Each of its quarters gets features of its own.
        self.quarters, self.up1 = conv(PROJECTED, 4 * 32, 1), nn.Sequential(unit(32, 48), unit(48, 24, 1))
        self.up0 = unit(24, 24)
        self.out = output_layer(24)

    def forward(self, values: torch.Tensor, projected: torch.Tensor) -> torch.Tensor:
        """The planes of `values`, whose sides are multiples of 16. `projected` is (batch, row, col, PROJECTED)."""
        return self.draw(head_inputs(values), projected)

    def draw(self, inputs: torch.Tensor, projected: torch.Tensor) -> torch.Tensor:
        cells = self.stem(inputs)
        halves = self.down1(cells)
        x = self.tokens(projected.permute(0, 3, 1, 2) + self.down2(halves))
        x = self.joined(x + doubled(self.wide(x)))
        x = self.up1(functional.pixel_shuffle(self.quarters(x), 2) + halves)
        return as_planes(self.out(self.up0(doubled(x) + cells)))
