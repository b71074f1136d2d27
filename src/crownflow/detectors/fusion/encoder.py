"""The frozen encoder of quality=best: DINOv2-small (Oquab et al. 2024), which describes each patch of an image.

It is written out here because importing `transformers` would cost every job several seconds and a large dependency.
"""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.network import with_blue
from crownflow.training.networks.device import CPU
from crownflow.training.networks.feeding import in_batches

TOKEN = 16  # image pixels along a token's side
WINDOW = 20  # tokens along a side of the windows within which they see each other
WIDTH, HEADS, PATCH, POSITIONS = 384, 6, 14, 37
TAPS = (3, 6, 9)  # the layers whose output is kept; the last three of its twelve add only time
FEATURES = WIDTH * len(TAPS)
GPU_BATCH = 16  # windows
MEAN, SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Layer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(WIDTH, 1e-6), nn.LayerNorm(WIDTH, 1e-6)
        self.qkv, self.out = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.fc1, self.fc2 = nn.Linear(WIDTH, 4 * WIDTH), nn.Linear(4 * WIDTH, WIDTH)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        query, key, value = self.qkv(self.norm1(x)).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(query, key, value)
        x = x + self.out(attended.transpose(1, 2).flatten(2))
        return x + self.fc2(functional.gelu(self.fc1(self.norm2(x))))


class Encoder(nn.Module):
    def __init__(self, taps: tuple[int, ...] = TAPS) -> None:
        super().__init__()
        self.taps = taps
        self.patches = nn.Conv2d(3, WIDTH, PATCH, PATCH)
        self.summary = nn.Parameter(torch.zeros(1, 1, WIDTH))
        self.positions = nn.Parameter(torch.zeros(1, WIDTH, POSITIONS, POSITIONS))
        self.layers = nn.ModuleList(Layer() for _ in range(max(taps)))
        self._resized_positions: dict[tuple[int, int], torch.Tensor] = {}

    def _positions_for(self, rows: int, cols: int) -> torch.Tensor:
        if (rows, cols) not in self._resized_positions:
            self._resized_positions[rows, cols] = functional.interpolate(self.positions, (rows, cols), mode="bicubic")
        return self._resized_positions[rows, cols]

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """(batch, row, col, FEATURES) for normalised images whose sides are multiples of PATCH."""
        x = self.patches(images)
        rows, cols = x.shape[2:]
        x = (x + self._positions_for(rows, cols)).flatten(2).transpose(1, 2)
        x = torch.cat([self.summary.expand(len(x), -1, -1), x], 1)
        kept = []
        for number, layer in enumerate(self.layers, 1):
            x = layer(x)
            if number in self.taps:
                kept.append(functional.layer_norm(x[:, 1:], [WIDTH]))
        return torch.cat(kept, 2).unflatten(1, (rows, cols))


def load_encoder(path: Path, taps: tuple[int, ...] = TAPS) -> Encoder:
    """From the publisher's model.safetensors. Each layer's scales are folded into the weights before them."""
    stored = load_file(path)
    positions = stored["embeddings.position_embeddings"]
    state = {
        "summary": stored["embeddings.cls_token"] + positions[:, :1],
        "positions": positions[:, 1:].transpose(1, 2).unflatten(2, (POSITIONS, POSITIONS)),
    }
    for kind in ("weight", "bias"):
        state[f"patches.{kind}"] = stored[f"embeddings.patch_embeddings.projection.{kind}"]
        for number in range(max(taps)):
            theirs, ours = f"encoder.layer.{number}", f"layers.{number}"
            parts = [stored[f"{theirs}.attention.attention.{part}.{kind}"] for part in ("query", "key", "value")]
            state[f"{ours}.qkv.{kind}"] = torch.cat(parts)
            for name, source in (("norm1", "norm1"), ("norm2", "norm2"), ("fc1", "mlp.fc1")):
                state[f"{ours}.{name}.{kind}"] = stored[f"{theirs}.{source}.{kind}"]
            for name, source, scale in (("out", "attention.output.dense", 1), ("fc2", "mlp.fc2", 2)):
                factor = stored[f"{theirs}.layer_scale{scale}.lambda1"]
                factor = factor[:, None] if kind == "weight" else factor
                state[f"{ours}.{name}.{kind}"] = stored[f"{theirs}.{source}.{kind}"] * factor
    with torch.device("meta"):
        encoder = Encoder(taps)
    encoder.load_state_dict(state, assign=True)
    return encoder.eval().requires_grad_(False)


Window = tuple[slice, slice]  # rows and columns of tokens


def _window_edges(count: int, size: int, first: int) -> list[tuple[int, int]]:
    return list(pairwise(sorted({0, *range(first, count, size), count})))


def _windows(has_data: np.ndarray, size: int, first: tuple[int, int]) -> Iterator[Window]:
    """Each is cut down to its data, so that it does not matter how the image was read."""
    for top, bottom in _window_edges(has_data.shape[0], size, first[0]):
        for left, right in _window_edges(has_data.shape[1], size, first[1]):
            rows, cols = has_data[top:bottom, left:right].nonzero()
            if len(rows):
                yield np.s_[top + rows.min() : top + rows.max() + 1, left + cols.min() : left + cols.max() + 1]


def _shape_of(window: Window) -> tuple[int, ...]:
    return tuple(int(side.stop - side.start) for side in window)


@torch.no_grad()
def encode(
    encoder: Encoder, colours: torch.Tensor, window: int = WINDOW, first: tuple[int, int] = (0, 0)
) -> torch.Tensor:
    """(row, col, FEATURES) tokens of (channel, row, col) colours from 0 to 1. A token without data is 0.

    Windows begin at the token `first`.
    """
    device = encoder.summary.device
    colours = colours.to(device).float()
    has_data = functional.max_pool2d((~colours[:1].isnan()).float(), TOKEN)[0].bool()
    mean, spread = (torch.tensor(values, device=device)[:, None, None] for values in (MEAN, SPREAD))
    image = ((with_blue(colours[None])[0] - mean) / spread).nan_to_num_()

    def tokens_of(alike: list[Window]) -> torch.Tensor:
        parts = [image[:, *(slice(side.start * TOKEN, side.stop * TOKEN) for side in each)] for each in alike]
        size = [PATCH * count for count in _shape_of(alike[0])]
        return encoder(functional.interpolate(torch.stack(parts), size, mode="bilinear"))

    tokens = torch.zeros(*has_data.shape, FEATURES, device=device)
    windows = sorted(_windows(has_data.cpu().numpy(), window, first), key=_shape_of)
    batch = 1 if device == CPU else GPU_BATCH  # one window fits a processor's cache
    for each, found in zip(windows, in_batches(tokens_of, windows, batch, shape=_shape_of)):
        tokens[each] = found
    return tokens * has_data[..., None]
