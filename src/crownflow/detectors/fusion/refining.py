"""Bringing crowns that were drawn on height data closer to what the image shows."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from crownflow.geometry.boxes import centres
from crownflow.geometry.grid import Grid
from crownflow.inventory.table import Trees
from crownflow.training.samples import HEIGHT, pixel_boxes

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
