"""Telling roofs from crowns by what the laser saw."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.kernels import kernel

SHARE_REACH = 1.0  # metres around a cell over which returns are counted
SOLID_SHARE, LEAFY_SHARE = 0.25, 0.6  # of split returns: roofs lie below the first, crowns above the second
PLANE_TOLERANCE = 0.12  # metres, root mean square
TRUE_TOLERANCE, TRUE_SHARE = 0.04, 0.3  # metres over 2 × 2 m, and the share of 3.5 × 3.5 m that keeps to it
GREEN_REACH = 1.5  # metres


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
    """The local share of returns whose pulse was split, as leaves do and roofs do not. NaN without returns."""
    reach = grid.pixels(SHARE_REACH)
    with np.errstate(invalid="ignore"):
        return box_sum(split, reach).astype(np.float32) / box_sum(count, reach).astype(np.float32)


def green_share(green: np.ndarray, grid: Grid) -> np.ndarray:
    """The local mean of a share from 0 to 1; NaN where no colour is known."""
    known, reach = green <= 1, grid.pixels(GREEN_REACH)
    percent = np.where(known, 100 * green.astype(np.float32), 0).astype(np.uint8)
    with np.errstate(invalid="ignore"):
        return box_sum(percent, reach) / (100 * box_sum(known.view(np.uint8), reach))


@kernel()
def planar(height: np.ndarray, candidate: np.ndarray, step: int, tolerance: float = PLANE_TOLERANCE) -> np.ndarray:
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
                out[row, col] = squares - total**2 / 9 - (down**2 + across**2) / 6 < 9 * tolerance**2
    return out


def solid_planes(nhm: np.ndarray, share: np.ndarray, grid: Grid, min_height: float) -> np.ndarray:
    """Raised surfaces that stop every pulse and are mostly flat, with their ridges and eaves."""
    flat = planar(nhm, (nhm > min_height) & (share < SOLID_SHARE), grid.pixels(0.5))
    reach = grid.pixels(1.0)
    roof = flat & (box_sum(flat.view(np.uint8), reach) > 0.35 * (2 * reach + 1) ** 2)
    return near(roof, grid.pixels(1.0)) | (near(roof, grid.pixels(2.5)) & (share < LEAFY_SHARE))


def true_planes(nhm: np.ndarray, candidate: np.ndarray, grid: Grid) -> np.ndarray:
    """The middles of roof faces, where no returns tell. From cell to cell a smooth crown is flat too, but it bends."""
    flat, reach = planar(nhm, candidate, grid.pixels(1.0), TRUE_TOLERANCE), grid.pixels(1.5)
    return box_sum(flat.view(np.uint8), reach) > TRUE_SHARE * (2 * reach + 1) ** 2
