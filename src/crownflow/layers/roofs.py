"""Telling roofs from crowns by what the laser saw."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.kernels import kernel

SHARE_REACH = 1.0  # metres around a cell over which returns are counted
SOLID_SHARE, LEAFY_SHARE = 0.25, 0.6  # of split returns: roofs lie below the first, crowns above the second
PLANE_TOLERANCE = 0.12  # metres, root mean square


@kernel()
def box_sum(values: np.ndarray, reach: int) -> np.ndarray:
    """Sums of 8-bit values over squares of 2 * reach + 1 cells. Whole numbers keep tiles in exact agreement."""
    rows, cols = values.shape
    out = np.empty(values.shape, np.int32)
    columns = np.zeros(cols + 2 * reach + 1, np.int32)
    for row in range(-reach, rows):
        if row + reach < rows:
            for col in range(cols):
                columns[col + reach + 1] += values[row + reach, col]
        if row > reach:
            for col in range(cols):
                columns[col + reach + 1] -= values[row - reach - 1, col]
        if row >= 0:
            total = columns[: 2 * reach + 1].sum()
            for col in range(cols):
                total += columns[col + 2 * reach + 1] - columns[col]
                out[row, col] = total
    return out


def near(mask: np.ndarray, reach: int) -> np.ndarray:
    return box_sum(mask.view(np.uint8), reach) > 0


def split_share(count: np.ndarray, split: np.ndarray, grid: Grid) -> np.ndarray:
    """The local share of returns whose pulse was split, as leaves do and roofs do not."""
    reach = grid.pixels(SHARE_REACH)
    return box_sum(split, reach).astype(np.float32) / np.maximum(box_sum(count, reach), 1).astype(np.float32)


@kernel()
def planar(height: np.ndarray, candidate: np.ndarray, step: int) -> np.ndarray:
    """Candidate cells whose 3 × 3 neighbours, `step` cells apart, lie on a plane."""
    out = np.zeros(height.shape, np.bool_)
    for row in range(step, height.shape[0] - step):
        for col in range(step, height.shape[1] - step):
            if candidate[row, col]:
                total = squares = down = across = 0.0
                for i in range(-1, 2):
                    for j in range(-1, 2):
                        z = height[row + i * step, col + j * step] - height[row, col]
                        total, squares, down, across = total + z, squares + z * z, down + i * z, across + j * z
                out[row, col] = squares - total**2 / 9 - (down**2 + across**2) / 6 < 9 * PLANE_TOLERANCE**2
    return out


def solid_planes(nhm: np.ndarray, share: np.ndarray, grid: Grid, min_height: float) -> np.ndarray:
    """Raised surfaces that stop every pulse and are mostly flat, with their ridges and eaves."""
    flat = planar(nhm, (nhm > min_height) & (share < SOLID_SHARE), grid.pixels(0.5))
    reach = grid.pixels(1.0)
    roof = flat & (box_sum(flat.view(np.uint8), reach) > 0.35 * (2 * reach + 1) ** 2)
    return near(roof, grid.pixels(1.0)) | (near(roof, grid.pixels(2.5)) & (share < LEAFY_SHARE))
