"""The pseudo-labels that the fusion network learns from."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from crownflow.detectors.pseudo_labels import as_labels, consensus, height_opinions, moved
from crownflow.geometry.alignment import Shift
from crownflow.geometry.boxes import best_partners, centres, suppress
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.learning.labels import Labels
from crownflow.learning.samples import HEIGHT, pixel_boxes, stack

SAME_TREE_IOU = 0.3
AGREEMENT_BONUS, HEIGHT_ALONE = 0.4, 0.55
SLACK = 0.3  # metres that a crown may grow
SHADE, SUN = 0.55, 0.9  # brightness, as a share of that of the lit canopy
SHRINKAGE = 0.2


def on_lit_pixels(trees: Trees, values: np.ndarray, grid: Grid) -> Trees:
    """Each box takes the second moments of the raised, sunlit pixels in and just around it."""
    brightness, height = values[0] + values[1], np.nan_to_num(values[HEIGHT])
    canopy = brightness[(height > 2) & ~np.isnan(brightness)]
    if not len(trees) or not canopy.size:
        return trees
    lit = np.nan_to_num((brightness / max(np.percentile(canopy, 70), 1e-3) - SHADE) / (SUN - SHADE), nan=1).clip(0, 1)
    weights = lit * (ndimage.maximum_filter(height, 3) > 1.5) + 0.05
    boxes = trees.boxes
    for index, box in enumerate(pixel_boxes(boxes + np.array([-1, -1, 1, 1]) * SLACK, grid)):
        left, top, right, bottom = (box + np.array([0, 0, 1, 1])).astype(int).clip(0, grid.shape[::-1] * 2)
        rows, cols = np.mgrid[top:bottom, left:right].reshape(2, -1)
        offsets = (np.column_stack([cols, rows]) + 0.5 - centres(box[None])) / (box[2:] - box[:2])
        inside = np.linalg.norm(offsets, axis=1) < 0.5
        if inside.sum() > 4:
            places, weight = np.column_stack(grid.xy(rows, cols))[inside], weights[rows, cols][inside]
            centre = np.average(places, axis=0, weights=weight)
            half = 2 * np.sqrt(np.average((places - centre) ** 2, axis=0, weights=weight))
            boxes[index] = *(centre - half), *(centre + half)
    return trees.fitted_to(boxes)


def towards_typical_size(trees: Trees) -> Trees:
    """A watershed gives large crowns part of their neighbours, and sparse points clip the small ones."""
    if not len(trees):
        return trees
    factor = (trees.diameter / np.median(trees.diameter)) ** -SHRINKAGE
    return replace(trees, outline=trees.outline.scaled(factor))


def _with_network(by_height: Trees, seen: Trees) -> Trees:
    """The network's crowns come first. The height detectors raise their confidence, and fill the gaps."""
    if not len(by_height) or not len(seen):
        return Trees.join([by_height, seen])
    iou, partner = best_partners(seen.boxes, by_height.boxes)
    support = by_height.score[partner] * (iou > SAME_TREE_IOU)
    seen = replace(seen, score=np.minimum(seen.score + AGREEMENT_BONUS * support, 1))
    both = Trees.join([seen, replace(by_height, score=HEIGHT_ALONE * by_height.score)])
    return both[suppress(both.boxes, both.score, 0.35, 0.7)]


def draw_labels(layers: Layers, window: Bounds, shift: Shift, by_model: Trees | None) -> Labels:
    """`by_model` is every guess of the model to start from, if there is one."""
    grid = Grid.covering(layers.grid.bounds, 0.2)
    trees = moved(consensus(height_opinions(layers)), shift)
    trees = towards_typical_size(on_lit_pixels(trees, stack(layers, grid, shift), grid))
    if by_model is not None:
        trees = _with_network(trees, replace(by_model, extra={}))
    return as_labels(trees, layers, window, shift)
