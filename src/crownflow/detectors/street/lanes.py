"""Where a street runs when no map says so: along a straight strip of ground that is neither green nor built on."""

import numpy as np

from crownflow.kernels import kernel
from crownflow.layers.roofs import box_sum
from crownflow.layers.store import Layers

LENGTH, WIDTH, ASIDE = 60, 11, 2  # metres: of a strip, and how far its middle may pass from a tree
STEP = 2  # metres between the cells that are read along a strip
DIRECTIONS = 24
PAVED, HIDDEN, BLOCKED = 1.0, 0.5, -2.0  # how much a cell speaks for a street; a crown may hide one
LOWEST_PLANT = 0.08  # metres, in a ready canopy model
TOWN_REACH, TOWN_BONUS = 27.0, 0.8  # a strip counts more by this times the share of roofs within so many metres


def _lawns(layers: Layers) -> np.ndarray:
    """Low plants, from the image or else from a ready canopy model. In LiDAR, low things are as often cars."""
    green = layers["green"]
    is_ready = any(source.kind == "chm" for source in layers.sources) and "count" not in layers
    return (green == 1) | (is_ready & (green != 0) & (layers["nhm"] >= LOWEST_PLANT))


def _ground(layers: Layers) -> np.ndarray:
    seen = np.where((layers["buildings"] == 1) | _lawns(layers), np.float32(BLOCKED), np.float32(PAVED))
    return np.where(layers["vegetation"] != 0, np.float32(HIDDEN), seen)  # ground without data is hidden too


def _strips(pixel: float) -> np.ndarray:
    """(direction, line, cell, 2) steps in rows and columns, along parallel lines that lie 1 m apart."""
    reach = WIDTH // 2 + ASIDE
    along, across = np.arange(-LENGTH // 2, LENGTH // 2 + 1, STEP), np.arange(-reach, reach + 1)
    turns = np.exp(1j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
    places = (along + 1j * across[:, None]) * turns[:, None, None] / pixel
    return np.rint(np.stack([places.imag, places.real], axis=-1)).astype(np.int64)


@kernel()
def _best_strips(ground: np.ndarray, rows: np.ndarray, cols: np.ndarray, strips: np.ndarray) -> np.ndarray:
    """The highest mean of `ground` on a strip beside each place, and at least 0."""
    best, sums = np.zeros(len(rows)), np.empty(strips.shape[1])
    for place in range(len(rows)):
        for steps in strips:
            sums[:] = 0
            for line in range(steps.shape[0]):
                for cell in range(steps.shape[1]):
                    row, col = rows[place] + steps[line, cell, 0], cols[place] + steps[line, cell, 1]
                    inside = 0 <= row < ground.shape[0] and 0 <= col < ground.shape[1]
                    sums[line] += ground[row, col] if inside else HIDDEN
            for first in range(len(sums) - WIDTH + 1):
                best[place] = max(best[place], sums[first : first + WIDTH].sum() / (WIDTH * steps.shape[1]))
    return best


def street_likeness(layers: Layers, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Of these cells: 0 on a lawn, 0.5 deep in a wood, 1 on open paving, and more between houses."""
    reach = layers.grid.pixels(TOWN_REACH)
    roofs = box_sum((layers["buildings"] == 1).view(np.uint8), reach)[rows, cols] / (2 * reach + 1) ** 2
    return _best_strips(_ground(layers), rows, cols, _strips(layers.grid.pixel)) + TOWN_BONUS * roofs
