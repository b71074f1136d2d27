"""The image encoder of quality=best: DINOv2-small (Oquab et al. 2024), with a low-rank change that we train.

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

from crownflow.kernels import kernel
from crownflow.learning.networks.device import CPU, in_batches
from crownflow.processes import note_device

TOKEN = 16  # image pixels along a token's side
WINDOW = 20  # tokens along a side of the windows within which they see each other
WIDTH, HEADS, PATCH, POSITIONS = 384, 6, 14, 37
TAPS = (3, 6, 9)  # the layers whose output is kept; the last three of its twelve add only time
FEATURES = WIDTH * len(TAPS)
RANK, CHANGE_SCALE = 8, 0.25
DROP_PATH = 0.1  # chance that training skips the last layer
GPU_BATCH = 16  # windows
ZERO = 128  # the byte that stands for 0
LARGEST_WEIGHT = 64  # AVX2 adds two products in 16 bits, which larger weights would overflow
Window = tuple[slice, slice]  # rows and columns of tokens


class AdaptedLinear(nn.Module):
    """A published layer with a low-rank change (LoRA, Hu et al. 2022). Only the change is trained and stored."""

    weight: torch.Tensor
    bias: torch.Tensor
    scale: torch.Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.lora_a = nn.Parameter(torch.randn(RANK, inputs) / inputs**0.5)
        self.lora_b = nn.Parameter(torch.zeros(outputs, RANK))

    def publish(self, weight: torch.Tensor, bias: torch.Tensor, scale: torch.Tensor | None = None) -> None:
        scale = torch.ones(len(bias)) if scale is None else scale
        _fix(self, weight=weight * scale[:, None], bias=bias * scale, scale=CHANGE_SCALE * scale[:, None])

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        rows = x.flatten(0, -2)
        out = functional.linear(rows, self.weight, self.bias)
        out.addmm_(functional.linear(rows, self.lora_a), (self.lora_b * self.scale).T.to(out.dtype))
        return out.unflatten(0, x.shape[:-1])

    def folded(self) -> nn.Linear:
        """The same in one product."""
        plain = nn.Linear(self.weight.shape[1], len(self.weight), device="meta")
        weight = self.weight + (self.lora_b * self.scale) @ self.lora_a
        plain.load_state_dict({"weight": weight.detach(), "bias": self.bias}, assign=True)
        return plain.requires_grad_(False)


def _fix(module: nn.Module, **published: torch.Tensor) -> None:
    """As buffers that no model file or checkpoint holds."""
    for name, value in published.items():
        module.register_buffer(name, value.contiguous(), persistent=False)


class Layer(nn.Module):
    norms: torch.Tensor  # weight and bias, before the attention and after it

    def __init__(self, drop: float) -> None:
        super().__init__()
        self.qkv, self.out = AdaptedLinear(WIDTH, 3 * WIDTH), AdaptedLinear(WIDTH, WIDTH)
        self.fc1, self.fc2 = AdaptedLinear(WIDTH, 4 * WIDTH), AdaptedLinear(4 * WIDTH, WIDTH)
        self.drop = drop

    def _added(self, x: torch.Tensor, change: torch.Tensor) -> torch.Tensor:
        if self.training:
            return x.addcmul(change, functional.dropout(x.new_ones(len(x), 1, 1), self.drop))
        return x + change

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        normed = functional.layer_norm(x, [WIDTH], self.norms[0], self.norms[1], 1e-6)
        query, key, value = self.qkv(normed).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        if query.is_cpu and query.dtype == torch.bfloat16:  # where torch's fused attention takes twice as long
            attended = (query / query.shape[-1] ** 0.5 @ key.transpose(2, 3)).softmax(-1) @ value
        else:
            attended = functional.scaled_dot_product_attention(query, key, value)
        x = self._added(x, self.out(attended.transpose(1, 2).flatten(2)))
        normed = functional.layer_norm(x, [WIDTH], self.norms[2], self.norms[3], 1e-6)
        return self._added(x, self.fc2(functional.gelu(self.fc1(normed))))


class Encoder(nn.Module):
    """It works once `read_published` has given it the publisher's weights."""

    summary: torch.Tensor
    positions: torch.Tensor
    patch_weight: torch.Tensor
    patch_bias: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Layer(DROP_PATH * number / TAPS[-1]) for number in range(TAPS[-1]))
        self._resized_positions: dict[tuple[int, ...], torch.Tensor] = {}

    def read_published(self, path: Path) -> None:
        stored = load_file(path)
        positions = stored["embeddings.position_embeddings"]
        _fix(
            self,
            summary=stored["embeddings.cls_token"] + positions[:, :1],
            positions=positions[:, 1:].transpose(1, 2).unflatten(2, (POSITIONS, POSITIONS)),
            patch_weight=stored["embeddings.patch_embeddings.projection.weight"],
            patch_bias=stored["embeddings.patch_embeddings.projection.bias"],
        )

        def pair(number: int, *names: str) -> tuple[torch.Tensor, torch.Tensor]:
            layers = [f"encoder.layer.{number}.{name}" for name in names]
            weights, biases = ([stored[f"{layer}.{kind}"] for layer in layers] for kind in ("weight", "bias"))
            return torch.cat(weights), torch.cat(biases)

        for number, layer in enumerate(self.layers):
            assert isinstance(layer, Layer)
            scales = [stored[f"encoder.layer.{number}.layer_scale{half}.lambda1"] for half in (1, 2)]
            layer.qkv.publish(*pair(number, *(f"attention.attention.{part}" for part in ("query", "key", "value"))))
            layer.out.publish(*pair(number, "attention.output.dense"), scale=scales[0])
            layer.fc1.publish(*pair(number, "mlp.fc1"))
            layer.fc2.publish(*pair(number, "mlp.fc2"), scale=scales[1])
            _fix(layer, norms=torch.stack([*pair(number, "norm1"), *pair(number, "norm2")]))

    def _positions_for(self, shape: tuple[int, ...]) -> torch.Tensor:
        if shape not in self._resized_positions:
            self._resized_positions[shape] = functional.interpolate(self.positions, shape, mode="bicubic")
        return self._resized_positions[shape]

    def forward(self, pictures: torch.Tensor) -> torch.Tensor:
        """(batch, FEATURES, row, col) tokens of normalised pictures, each of which is one window."""
        shape = tuple(side // TOKEN for side in pictures.shape[2:])
        pictures = functional.interpolate(pictures, [PATCH * count for count in shape], mode="bilinear")
        x = functional.conv2d(pictures, self.patch_weight, self.patch_bias, PATCH) + self._positions_for(shape)
        x = torch.cat([self.summary.expand(len(x), -1, -1), x.flatten(2).transpose(1, 2)], 1)
        kept = []
        for number, layer in enumerate(self.layers, 1):
            x = layer(x)
            if number in TAPS:
                kept.append(functional.layer_norm(x[:, 1:], [WIDTH]))
        return torch.cat(kept, 2).unflatten(1, shape).permute(0, 3, 1, 2)

    def freeze(self, dtype: torch.dtype | None) -> None:
        """For training other networks on its tokens, in that mixed precision. It cannot be stored afterwards."""
        for layer in self.layers:
            for name, child in layer.named_children():
                assert isinstance(child, AdaptedLinear)
                setattr(layer, name, child.folded().to(dtype or torch.float32))

    def prepare_to_predict(self, precision: str, device: torch.device) -> None:
        """Folds the change into the published weights. It cannot be trained or stored afterwards."""
        in_int8 = precision == "auto" and device == CPU and int8_works()
        if in_int8:
            note_device("encoder in int8")
        for number, layer in enumerate(self.layers):
            for name, child in layer.named_children():
                assert isinstance(child, AdaptedLinear)
                # Rounding the first layer does more harm than rounding all the others.
                setattr(layer, name, Int8Linear(child.folded()) if in_int8 and number else child.folded())


def _edges(count: int, size: int, first: int) -> list[tuple[int, int]]:
    return list(pairwise(sorted({0, *range(first, count, size), count})))


def windows(has_data: np.ndarray, first: tuple[int, int] = (0, 0), size: int = WINDOW) -> Iterator[Window]:
    """They begin at the token `first`. Each is cut down to its data, so it does not matter how a photo was read."""
    for top, bottom in _edges(has_data.shape[0], size, first[0]):
        for left, right in _edges(has_data.shape[1], size, first[1]):
            rows, cols = has_data[top:bottom, left:right].nonzero()
            if len(rows):
                yield np.s_[top + rows.min() : top + rows.max() + 1, left + cols.min() : left + cols.max() + 1]


def encode(encoder: Encoder, pictures: torch.Tensor, parts: list[Window]) -> torch.Tensor:
    """(batch, FEATURES, row, col) tokens of normalised pictures, window by window. Outside all windows they are 0."""

    def shape_of(window: Window) -> tuple[int, ...]:
        return tuple(int(side.stop - side.start) for side in window)

    def in_pixels(side: slice) -> slice:
        return slice(side.start * TOKEN, side.stop * TOKEN)

    def tokens_of(alike: list[Window]) -> tuple[torch.Tensor, ...]:
        cut = [pictures[:, :, in_pixels(rows), in_pixels(cols)] for rows, cols in alike]
        return encoder(torch.cat(cut)).split(len(pictures))

    rows, cols = (side // TOKEN for side in pictures.shape[2:])
    tokens = pictures.new_zeros(len(pictures), rows, cols, FEATURES).permute(0, 3, 1, 2)
    parts = sorted(parts, key=shape_of)
    batch = 1 if pictures.is_cpu else GPU_BATCH  # one window fits a processor's cache
    for window, found in zip(parts, in_batches(tokens_of, parts, batch, shape=shape_of)):
        tokens[..., *window] = found
    return tokens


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
    """Twice as fast on a processor. Each token is scaled on its own, so it comes out the same in any tile."""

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
