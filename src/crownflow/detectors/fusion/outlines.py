"""From a network's maps to boxes, to outlines that follow the edges in the image and the heights, and to canopy.

A tree claims the ellipse in its box. It claims more where the rim looks like the middle of its crown, and less where
it does not. Each pixel goes to the strongest claim, or to none.
"""

from dataclasses import dataclass

import numpy as np

from crownflow.geometry.boxes import centres, suppress
from crownflow.geometry.filters import blur
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tracing import segment_outlines
from crownflow.inventory.table import Trees
from crownflow.kernels import kernel
from crownflow.layers.store import UNKNOWN, Layers
from crownflow.learning.samples import HEIGHT, pixel_boxes

MAX_IOU, MAX_INSIDE = 0.35, 0.75  # of two boxes that both stay
TOLERANCE = 0.14  # metres that an outline may stray from its segment
# Distances from the centre, where 1 is the ellipse.
CORE = 0.6  # what lies within tells how the crown looks
RIM, REACH = 0.85, 1.35  # what lies between tells how its edge looks; no claim goes farther
EDGE = 1.08  # of the outline, where nothing tells the crown from its surroundings
PULL = 0.27  # by which a pixel that looks just like the crown moves the outline outwards
CORE_UNLIKENESS, MAX_UNLIKENESS, MIN_CONTRAST = 1.0, 4.5, 1.5  # standard deviations
SMOOTHING = 0.3  # metres
DROP = 0.25  # of the crown's height, which counts as one standard deviation


def boxes_at_peaks(score: np.ndarray, sides: np.ndarray, stride: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Boxes in pixels, and their scores, at the cells that no neighbour exceeds. `sides` are in pixels too."""
    padded = np.pad(score, 1)
    column = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    around = np.maximum(np.maximum(column[:, :-2], column[:, 2:]), column[:, 1:-1])
    row, col = np.nonzero((score == around) & (score >= least))
    down, across = np.mgrid[-1:2, -1:2].reshape(2, -1)
    rows, cols = (row[:, None] + down).clip(0, score.shape[0] - 1), (col[:, None] + across).clip(0, score.shape[1] - 1)
    # The cells around a peak vote on its box.
    votes = (np.stack([cols, rows] * 2) + 0.5) * stride + sides[:, rows, cols] * [[[-1]], [[-1]], [[1]], [[1]]]
    weights = score[rows, cols] ** 2
    return ((votes * weights).sum(axis=2) / weights.sum(axis=1)).T, score[row, col].astype(np.float64)


def without_overlaps(boxes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """True for the boxes that stay."""
    return suppress(boxes, scores, MAX_IOU, MAX_INSIDE)


def _looks(values: np.ndarray, pixel: float) -> np.ndarray:
    """(3, row, col) brightness, greenness and blueness, in units of the least spread that a crown has."""
    red, green, blue = (blur(band, SMOOTHING / pixel) for band in np.nan_to_num(values[:3]))
    total = red + green + 0.1
    return np.stack([np.log(total) / 0.1, (green - red) / total / 0.012, blue / total / 0.02])


@kernel()
def _core_statistics(values: np.ndarray, distance: np.ndarray) -> tuple[float, float]:
    """Mean and variance within the core, or NaN if nothing is known there."""
    count, total, squares = 0, 0.0, 0.0
    for row in range(values.shape[0]):
        for col in range(values.shape[1]):
            if distance[row, col] < CORE and not np.isnan(values[row, col]):
                count, total, squares = count + 1, total + values[row, col], squares + values[row, col] ** 2
    if not count:
        return np.nan, np.nan
    return total / count, max(squares / count - (total / count) ** 2, 0.0)


@kernel()
def _add_misfit(misfit: np.ndarray, values: np.ndarray, mean: float, variance: float) -> None:
    for row in range(values.shape[0]):
        for col in range(values.shape[1]):
            square = (values[row, col] - mean) ** 2 / variance
            misfit[row, col] += 0.0 if np.isnan(square) else square


@kernel()
def _unlikeness(looks: np.ndarray, heights: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, float]:
    """How far each pixel is from the core's look, and the mean of that on the rim."""
    bands, misfit = len(looks), np.zeros(distance.shape, np.float32)
    for band in range(bands):
        mean, variance = _core_statistics(looks[band], distance)
        _add_misfit(misfit, looks[band], mean, (variance + 1) * bands)
    # Beside an image the heights count less: it is sharper, and tall crowns lean in it.
    mean, _ = _core_statistics(heights, distance)
    _add_misfit(misfit, heights, mean, (DROP * mean + 0.3) ** 2 * (1 + bands))
    on_rim, count = 0.0, 0
    for row in range(distance.shape[0]):
        for col in range(distance.shape[1]):
            misfit[row, col] = min(np.sqrt(misfit[row, col]), MAX_UNLIKENESS)
            if RIM < distance[row, col] < REACH:
                on_rim, count = on_rim + misfit[row, col], count + 1
    return misfit, on_rim / max(count, 1)


@kernel()
def _claim(boxes: np.ndarray, looks: np.ndarray, heights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    owner, strongest = np.full(heights.shape, -1, np.int32), np.zeros(heights.shape, np.float32)
    for tree in range(len(boxes)):
        left, top, right, bottom = boxes[tree]
        x, y = (left + right) / 2 - 0.5, (top + bottom) / 2 - 0.5
        across, down = max((right - left) / 2, 0.75), max((bottom - top) / 2, 0.75)
        row0, row1 = max(int(np.ceil(y - REACH * down)), 0), min(int(y + REACH * down) + 1, heights.shape[0])
        col0, col1 = max(int(np.ceil(x - REACH * across)), 0), min(int(x + REACH * across) + 1, heights.shape[1])
        if row1 <= row0 or col1 <= col0:
            continue
        distance = np.full((row1 - row0, col1 - col0), np.inf, np.float32)
        for row in range(row0, row1):
            for col in range(col0, col1):
                if seen[row, col]:
                    distance[row - row0, col - col0] = np.sqrt(((col - x) / across) ** 2 + ((row - y) / down) ** 2)
        unlike, typical = _unlikeness(looks[:, row0:row1, col0:col1], heights[row0:row1, col0:col1], distance)
        halfway, contrast = (typical + CORE_UNLIKENESS) / 2, max((typical - CORE_UNLIKENESS) / 2, MIN_CONTRAST)
        for row in range(row0, row1):
            for col in range(col0, col1):
                here = distance[row - row0, col - col0]
                likeness = min(max((halfway - unlike[row - row0, col - col0]) / contrast, -1), 1)
                strength = EDGE - here + PULL * likeness * min(here, 1)
                if strength > strongest[row, col]:
                    owner[row, col], strongest[row, col] = tree, strength
    return owner


def segments(boxes: np.ndarray, values: np.ndarray, pixel: float) -> np.ndarray:
    """(row, col) the index of each pixel's box, or -1. Boxes are in pixels of `values`, whose channels are CHANNELS."""
    has_image, heights = ~np.isnan(values[0]), np.ascontiguousarray(values[HEIGHT])
    looks = _looks(values, pixel) if has_image.any() else np.empty((0, *heights.shape), np.float32)
    return _claim(boxes.astype(np.float64), looks, heights, has_image | ~np.isnan(heights))


def outlined(boxes: np.ndarray, score: np.ndarray, values: np.ndarray, grid: Grid, **columns: np.ndarray) -> Trees:
    """Trees for those boxes on the map whose centre has data. `values` lie on `grid`."""
    x, y = centres(boxes).T
    cells = grid.row_col(x, y)
    seen = (~np.isnan(values[0][cells]) | ~np.isnan(values[HEIGHT][cells])) & grid.bounds.holds(x, y)
    owner, x, y = segments(pixel_boxes(boxes[seen], grid), values, grid.pixel), x[seen], y[seen]
    outlines = segment_outlines(owner, grid, x, y, tolerance=max(0.4, TOLERANCE / grid.pixel))
    return Trees(x, y, np.full(len(x), np.nan), score[seen], outlines, {k: v[seen] for k, v in columns.items()})


@dataclass(frozen=True)
class CanopyMask:
    grid: Grid
    mask: np.ndarray

    def add(self, chance: np.ndarray, grid: Grid, within: Bounds) -> None:
        """Fills what is unknown. `chance` lies on `grid`, and is NaN without a photo."""
        if part := self.grid.overlap(Grid.covering(within, self.grid.pixel)):
            x, y = part.xy(np.arange(part.height)[:, None], np.arange(part.width)[None])
            mask, seen = self.mask[self.grid.slices(part)], chance[grid.row_col(x, y)]
            is_new = (mask == UNKNOWN) & ~np.isnan(seen) & within.holds(x, y)
            mask[is_new] = seen[is_new] > 0.5


def canopy_mask(layers: Layers) -> CanopyMask:
    """As far as the heights tell."""
    chm = layers["chm"]
    return CanopyMask(layers.grid, np.where(np.isnan(chm), UNKNOWN, chm > 0).astype(np.uint8))
