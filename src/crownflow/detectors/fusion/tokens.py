"""The encoder's tokens for a piece of ground, reduced at once to the few numbers that the heads need of each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from crownflow.detectors.fusion.encoder import TOKEN, WINDOW, encode
from crownflow.detectors.fusion.head import PROJECTED
from crownflow.detectors.fusion.networks import Networks
from crownflow.geometry.grid import Bounds, Grid
from crownflow.training.networks.sharing import share_among_threads

WINDOWS_A_READ = 4  # along each side
REACH = 9  # tokens; those farther from a tree change next to nothing of what the heads draw there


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
def map_tokens(
    networks: Networks,
    read: Callable[[Grid], np.ndarray],
    grid: Grid,
    *,
    whole: bool,
    is_bare: Callable[[Bounds], bool],
) -> TokenMap:
    """`read` gives the colours on a grid, and `grid` has one cell a token. `whole` encodes it as one window.

    Otherwise windows lie on a fixed grid, so that a token is the same in every tile that reads it.
    A window amid bare ground is left out.
    """
    projected = torch.zeros(*grid.shape, PROJECTED * len(networks.heads), dtype=torch.half, device=networks.device)

    def colours_of(part: Grid) -> np.ndarray:
        pixels = _image_grid(part)
        colours = read(pixels)[:3]
        for window in [] if whole else part.blocks(WINDOW):
            if is_bare(window.pad(REACH).bounds):
                colours[:, *pixels.slices(_image_grid(window))] = np.nan
        return colours

    @torch.inference_mode()  # which holds for one thread only
    def fill(part: Grid, colours: np.ndarray) -> None:
        assert networks.encoder
        if (shared := part.overlap(grid)) and not np.isnan(colours[0]).all():
            tokens = encode(networks.encoder, torch.from_numpy(colours), max(grid.shape) if whole else WINDOW)
            projected[grid.slices(shared)] = networks.project(tokens[part.slices(shared)]).half()

    windows = Grid.covering(grid.bounds, grid.pixel, multiple=WINDOW)
    parts = [grid] if whole else windows.blocks(WINDOW * WINDOWS_A_READ)
    share_among_threads(parts, colours_of, fill, networks.device)
    return TokenMap(grid, projected)
