"""Drawing batches for each of the networks. Each function gives the loss that the training loop asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.head import TOKEN_PIXELS, Head
from crownflow.detectors.fusion.loss import HEAT_WEIGHT, blank_targets, plane_loss, targets
from crownflow.detectors.fusion.network import CANOPY, STRIDE
from crownflow.detectors.fusion.views import View
from crownflow.training.networks.crops import Cropper, Pool
from crownflow.training.networks.feeding import training_batch
from crownflow.training.networks.loop import Loss
from crownflow.training.samples import HEIGHT

CROP, BATCH = 112, 12  # pixels, and crops of them, for the compact network
HEAD_TOKENS, HEAD_BATCH = 16, 8
HEIGHT_CELLS, HEIGHT_BATCH = 56, 12
TOKEN_CELLS = TOKEN_PIXELS // STRIDE
CANOPY_HEIGHT = 2.0  # metres
TOKEN_DROPOUT = 0.15


@dataclass(frozen=True)
class Example:
    """A view with its targets."""

    values: np.ndarray
    tokens: np.ndarray
    targets: np.ndarray
    trees: int

    @classmethod
    def of(cls, view: View) -> "Example":
        cells = np.s_[::STRIDE, ::STRIDE]
        wanted = targets(view.boxes, view.trust, view.supervised[cells], view.crowns[cells])
        heights = view.values[HEIGHT][cells]
        wanted[CANOPY] = np.where(
            np.isnan(heights), np.where(view.crowns[cells] == 1, 1, np.nan), heights > CANOPY_HEIGHT
        )
        wanted[CANOPY][np.isnan(view.values[0][cells])] = np.nan
        return cls(view.values, view.tokens, wanted, len(view.boxes))

    def part(self, row: int, col: int, side: int) -> "Example":
        """All three are in tokens. What lies beyond the view has no data."""

        def cut(values: np.ndarray, scale: int, blank: np.ndarray) -> np.ndarray:
            inside = values[:, row * scale : (row + side) * scale, col * scale : (col + side) * scale]
            blank[:, : inside.shape[1], : inside.shape[2]] = inside
            return blank

        pixels, cells = side * TOKEN_PIXELS, side * TOKEN_CELLS
        values = cut(self.values, TOKEN_PIXELS, np.full((len(self.values), pixels, pixels), np.nan, np.float32))
        inside = self.tokens[row : row + side, col : col + side]
        tokens = np.pad(inside, [(0, side - inside.shape[0]), (0, side - inside.shape[1]), (0, 0)])
        return Example(values, tokens, cut(self.targets, TOKEN_CELLS, blank_targets(cells, cells)), self.trees)

    def turned(self, rng: np.random.Generator) -> "Example":
        """Mirrored at random. Tokens cannot be, so this is for the compact network alone."""
        values, wanted = self.values, self.targets
        if rng.random() < 0.5:
            values, wanted = values.swapaxes(1, 2), wanted.swapaxes(1, 2)[[0, 2, 1, 4, 3, 5, 6, 7, 8]]
        if rng.random() < 0.5:
            values, wanted = values[:, ::-1], wanted[[0, 1, 4, 3, 2, 5, 6, 7, 8], ::-1]
        if rng.random() < 0.5:
            values, wanted = values[:, :, ::-1], wanted[[0, 3, 2, 1, 4, 5, 6, 7, 8], :, ::-1]
        return replace(self, values=values, targets=wanted)


@dataclass(frozen=True)
class ExamplePool:
    """Examples that fill `share` of each batch."""

    examples: Sequence[Example]
    share: float = 1.0
    height_shown: float = 0.5  # chance that the network sees the heights, where there are any


class ExampleDrawer:
    def __init__(self, pools: Sequence[ExamplePool]) -> None:
        pools = [pool for pool in pools if pool.examples]
        self.choices = [(pool, example) for pool in pools for example in pool.examples]
        chances = []
        for pool in pools:
            areas = np.array([np.count_nonzero(example.targets[HEAT_WEIGHT]) + 1000 for example in pool.examples])
            trees = np.sqrt([example.trees + 1 for example in pool.examples])
            chances.append(pool.share * (areas / areas.sum() + trees / trees.sum()))
        self.chances = np.concatenate(chances) / np.concatenate(chances).sum()

    def draw(self, count: int, side: int, rng: np.random.Generator) -> list[Example]:
        count, parts = training_batch(count), []
        for index in rng.choice(len(self.choices), count, p=self.chances):
            pool, example = self.choices[index]
            row, col = rng.integers(0, max(len(example.tokens) - side, 0) + 1, 2).tolist()
            part = example.part(row, col, side)
            if rng.random() >= pool.height_shown:
                part.values[HEIGHT] = np.nan
            parts.append(part)
        return parts


def _batch(arrays: Sequence[np.ndarray], device: torch.device) -> torch.Tensor:
    return torch.from_numpy(np.stack(arrays)).to(device).float()


def head_loss(pools: Sequence[ExamplePool]) -> Loss:
    drawer = ExampleDrawer(pools)

    def loss_of(head: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        assert isinstance(head, Head)
        parts = drawer.draw(HEAD_BATCH, HEAD_TOKENS, rng)
        tokens = _batch([part.tokens for part in parts], device)
        kept = functional.dropout(torch.ones(len(parts), 1, 1, tokens.shape[3], device=device), TOKEN_DROPOUT)
        out = head(_batch([part.values for part in parts], device), head.project(tokens * kept))
        return plane_loss(out, _batch([part.targets for part in parts], device))

    return loss_of


def compact_loss(pools: Sequence[ExamplePool], batch: int = BATCH) -> Loss:
    drawer = ExampleDrawer(pools)

    def loss_of(network: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        parts = [part.turned(rng) for part in drawer.draw(batch, CROP // TOKEN_PIXELS, rng)]
        values = _batch([part.values for part in parts], device)
        gains = np.exp(rng.normal(0, 0.08, (len(parts), 1, 1, 1)) + rng.normal(0, 0.025, (len(parts), HEIGHT, 1, 1)))
        values[:, :HEIGHT] *= torch.tensor(gains, dtype=torch.float32, device=device)
        out = network(values, torch.full((len(parts),), 0.2, device=device))
        return plane_loss(out, _batch([part.targets for part in parts], device))

    return loss_of


def height_loss(pools: Sequence[Pool]) -> Loss:
    """A pool's zoom must bring its samples to the network's cells."""
    cropper = Cropper(pools, HEIGHT_CELLS)

    def loss_of(network: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        crops = cropper.draw(HEIGHT_BATCH, rng)
        heights = torch.stack([crop.values[HEIGHT:] for crop in crops])
        known = ~heights[:, 0].isnan().numpy()
        wanted = [targets(STRIDE * c.boxes, c.trust, c.supervised & seen, c.crowns) for c, seen in zip(crops, known)]
        return plane_loss(network(heights.to(device)), _batch(wanted, device))

    return loss_of


def crop_loss(pools: Sequence[Pool], batch: int = BATCH) -> Loss:
    """For a compact network on its own, which is told each crop's pixel size."""
    cropper = Cropper(pools, CROP)

    def loss_of(network: nn.Module, rng: np.random.Generator, device: torch.device) -> torch.Tensor:
        crops, cells = cropper.draw(batch, rng), np.s_[::STRIDE, ::STRIDE]
        wanted = [targets(crop.boxes, crop.trust, crop.supervised[cells], crop.crowns[cells]) for crop in crops]
        pixel = torch.tensor([crop.pixel for crop in crops], device=device)
        out = network(torch.stack([crop.values for crop in crops]).to(device), pixel)
        return plane_loss(out, _batch(wanted, device))

    return loss_of
