"""The network's own false tops, as further patches to learn from."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import nn

from crownflow.detectors.treetop.decoding import probabilities, region_tops
from crownflow.detectors.treetop.network import ndvi_of
from crownflow.detectors.treetop.settings import Treetop
from crownflow.detectors.treetop.targets import classes, smooth_heights
from crownflow.training.samples import Sample, map_boxes

PATCHES_EACH = 4
THRESHOLD = 0.5


def false_tops(sample: Sample, probability: np.ndarray, settings: Treetop) -> np.ndarray:
    """(top, 2) rows and columns of the tops that are not on vegetation, or not the highest pixel around them."""
    heights = smooth_heights(sample)
    tops, _ = region_tops(probability, heights, THRESHOLD)
    rows, cols = tops.T
    red, _, _, nir, _ = torch.from_numpy(sample.values[:, rows, cols]).float()
    bare = (ndvi_of(red, nir).numpy() < settings.bare_ndvi) | (heights[rows, cols] < settings.min_height)
    highest = ndimage.maximum_filter(heights, sample.grid.pixels(settings.suppression) | 1)
    background = classes(sample.boxes, sample.supervised)[rows, cols] == 0
    return tops[background & (bare | (heights[rows, cols] < highest[rows, cols]))]


def _patch_around(sample: Sample, top: np.ndarray, side: int, rng: np.random.Generator) -> Sample:
    size = np.array(sample.supervised.shape)
    row, col = (top - rng.integers(side // 8, side - side // 8, 2)).clip(0, (size - side).clip(0))
    cut = slice(row, row + side), slice(col, col + side)
    rows, cols = sample.supervised[cut].shape
    boxes = sample.boxes - np.array([col, row] * 2, np.float32)
    inside = ((boxes[:, 2:] > 0) & (boxes[:, :2] < [cols, rows])).all(axis=1)
    bounds = map_boxes(np.array([[col, row, col + cols, row + rows]]), sample.grid)[0]
    layers = sample.values[:, cut[0], cut[1]], sample.supervised[cut], sample.crowns[cut]
    return Sample(*layers, boxes[inside], sample.trust[inside], bounds, sample.group)


def hard_patches(
    network: nn.Module, samples: Sequence[Sample], settings: Treetop, rng: np.random.Generator
) -> list[Sample]:
    """They keep the labels of their sample, in which each false top is background."""
    return [
        _patch_around(sample, top, settings.patch, rng)
        for sample in samples
        for top in false_tops(sample, probabilities(network, sample.values), settings)
        for _ in range(PATCHES_EACH)
    ]
