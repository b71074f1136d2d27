"""The encoder's tokens for a piece of ground, reduced at once to the few numbers that the heads need of each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from crownflow.detectors.fusion.encoder import TOKEN, WINDOW, encode
from crownflow.detectors.fusion.head import PROJECTED
from crownflow.detectors.fusion.networks import Networks
from crownflow.geometry.grid import Bounds, Grid
from crownflow.training.networks.feeding import read_ahead

WINDOWS_A_READ = 4  # along each side


@dataclass(frozen=True)
class TokenMap:
    grid: Grid
    projected: torch.Tensor  # (row, col, PROJECTED for each head), in half precision to save memory

    def within(self, bounds: Bounds) -> torch.Tensor:
        return self.projected[self.grid.slices(Grid.covering(bounds, self.grid.pixel))]


def _image_grid(tokens: Grid) -> Grid:
    col0, row0, width, height = (count * TOKEN for count in (tokens.col0, tokens.row0, tokens.width, tokens.height))
    return Grid(col0, row0, width, height, round(tokens.pixel / TOKEN, 6))


@torch.inference_mode()
def map_tokens(networks: Networks, read: Callable[[Grid], np.ndarray], grid: Grid, *, whole: bool) -> TokenMap:
    """`read` gives the colours on a grid, and `grid` has one cell a token. `whole` encodes it as one window.

    Otherwise windows lie on a fixed grid, so that a token is the same in every tile that reads it.
    """
    assert networks.encoder
    projected = torch.zeros(*grid.shape, PROJECTED * len(networks.heads), dtype=torch.half, device=networks.device)
    windows = Grid.covering(grid.bounds, grid.pixel, multiple=WINDOW)
    parts = [grid] if whole else windows.blocks(WINDOW * WINDOWS_A_READ)
    for part, colours in zip(parts, read_ahead((read(_image_grid(part))[:3] for part in parts), networks.device)):
        if (shared := part.overlap(grid)) and not np.isnan(colours[0]).all():
            tokens = encode(networks.encoder, torch.from_numpy(colours), max(grid.shape) if whole else WINDOW)
            projected[grid.slices(shared)] = networks.project(tokens[part.slices(shared)]).half()
    return TokenMap(grid, projected)
