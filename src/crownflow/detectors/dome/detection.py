"""The trees of a tile."""

import numpy as np

from crownflow.detectors.common.crowns import local_maxima, smooth, top_heights
from crownflow.detectors.dome.fit import Domes, Rules, fit_domes
from crownflow.detectors.dome.settings import Dome
from crownflow.detectors.dome.tables import disc, tables
from crownflow.geometry.grid import Grid
from crownflow.inventory.table import Trees
from crownflow.kernels import kernel
from crownflow.layers.store import Layers

TYPICAL_MISFIT = 0.2  # root mean squared error over the range of heights; such a dome scores 0.5
TYPICAL_ERROR = 1.0  # metres; the same without the vertical interval


def find_tops(layers: Layers, settings: Dome) -> np.ndarray:
    heights, grid = layers[settings.layer], layers.grid
    allowed = (heights >= settings.min_height) & (heights > 0)
    return local_maxima(smooth(heights, settings.smoothing, grid), allowed, settings.window / 2 / grid.pixel, 0.0)


def radii(settings: Dome, grid: Grid) -> tuple[int, int, int]:
    """In cells: the smallest, the largest, and that of the least analysis window."""
    smallest, largest = grid.pixels(settings.min_radius), grid.pixels(settings.max_radius)
    window = (smallest + largest) // 2 if settings.min_window is None else grid.pixels(settings.min_window)
    return smallest, largest, window


@kernel()
def _covered(row: np.ndarray, col: np.ndarray, reach: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Of centres sorted by row: those within the reach of one of lower rank."""
    covered = np.zeros(len(row), np.bool_)
    for one in range(len(row)):
        first, last = np.searchsorted(row, row[one] - reach[one]), np.searchsorted(row, row[one] + reach[one], "right")
        for other in range(first, last):
            square = (row[one] - row[other]) ** 2 + (col[one] - col[other]) ** 2
            if rank[one] < rank[other] and square <= reach[one] ** 2:
                covered[other] = True
    return covered


def resolve_overlaps(domes: Domes, overlap: float) -> np.ndarray:
    """Indices of the domes that no wider dome covers; of equally wide ones, the better fit counts as wider.

    A dome that goes still covers others. Otherwise one decision could run along a whole row, and past the halo.
    """
    rank = np.argsort(np.lexsort((domes.error, -domes.radius)))
    fitted = np.flatnonzero(np.isfinite(domes.error))
    order = fitted[np.argsort(domes.row[fitted], kind="stable")]
    return order[~_covered(domes.row[order], domes.col[order], overlap * domes.radius[order], rank[order])]


def detect(layers: Layers, settings: Dome) -> Trees:
    grid, heights = layers.grid, np.fmax(layers[settings.layer], 0)
    tops = find_tops(layers, settings)
    shared = tables(*radii(settings, grid), settings.shape == "gaussian")
    moves = disc(settings.min_radius / grid.pixel)
    domes = fit_domes(heights, tops, moves, shared, Rules(settings.vertical_interval, float(settings.min_fill)))
    kept = resolve_overlaps(domes, settings.overlap)
    x, y = grid.xy(domes.row[kept], domes.col[kept])
    typical = TYPICAL_MISFIT if settings.vertical_interval else TYPICAL_ERROR
    score = typical / (typical + np.sqrt(domes.error[kept]))
    return Trees.discs(x, y, domes.radius[kept] * grid.pixel, top_heights(heights, *tops[kept].T), score)
