"""The encoder's large products in 8-bit integers, which a processor multiplies twice as fast.

Each token is scaled by its own largest value, so it comes out the same in any tile.
"""

from pathlib import Path

import numpy as np
import torch
from torch import nn

from crownflow.detectors.fusion.encoder import Encoder, load_encoder
from crownflow.kernels import kernel
from crownflow.training.networks.device import CPU
from crownflow.usage import note_device

ZERO = 128  # the byte that stands for 0
LARGEST_WEIGHT = 64  # AVX2 adds two products in 16 bits, which larger weights would overflow


@kernel(fastmath={"nnan", "nsz"})
def _as_bytes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And for each row, what one step between bytes is worth."""
    levels, steps = np.empty(rows.shape, np.uint8), np.empty((len(rows), 1), np.float32)
    for row in range(len(rows)):
        largest = np.float32(1e-12)
        for col in range(rows.shape[1]):
            largest = max(largest, abs(rows[row, col]))
        steps[row, 0], factor = largest / (ZERO - 1), np.float32((ZERO - 1) / largest)
        for col in range(rows.shape[1]):
            levels[row, col] = np.int32(rows[row, col] * factor + np.float32(ZERO + 0.5))
    return levels, steps


class Int8Linear(nn.Module):
    def __init__(self, exact: nn.Linear) -> None:
        super().__init__()
        self.bias = exact.bias
        self.steps = exact.weight.abs().amax(dim=1).clamp(min=1e-12) / LARGEST_WEIGHT
        self.offsets = torch.zeros(len(self.steps), dtype=torch.long)
        levels = (exact.weight / self.steps[:, None]).round().to(torch.int8)
        self.packed = torch.ops.onednn.qlinear_prepack(levels, None)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        levels, steps = map(torch.from_numpy, _as_bytes(x.flatten(0, -2).contiguous().numpy()))
        weights = self.packed, self.steps, self.offsets, None
        sums = torch.ops.onednn.qlinear_pointwise(levels, 1.0, ZERO, *weights, 1.0, 0, torch.float32, "none", [], "")
        return torch.addcmul(self.bias, sums, steps, out=sums).unflatten(0, x.shape[:-1])


def int8_works() -> bool:
    """torch promises these operators neither on every processor nor in every release, so they are tried first."""
    if torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return False
    exact = nn.Linear(64, 16).requires_grad_(False)
    exact.weight.fill_(1)  # the largest products that can occur
    try:
        return torch.allclose(Int8Linear(exact)(torch.ones(1, 4, 64)), exact(torch.ones(1, 4, 64)), rtol=1e-4)
    except (AttributeError, RuntimeError):
        return False


def predicting_encoder(path: Path, precision: str, device: torch.device) -> Encoder:
    encoder = load_encoder(path).to(device)
    if precision == "auto" and device == CPU and int8_works():
        note_device("encoder in int8")
        for layer in list(encoder.layers)[1:]:  # rounding the first does more harm than rounding all the others
            for name, child in layer.named_children():
                if isinstance(child, nn.Linear):
                    setattr(layer, name, Int8Linear(child))
    return encoder
