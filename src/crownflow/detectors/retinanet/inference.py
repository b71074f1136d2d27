"""The trees of a tile, from RGB in overlapping windows."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from crownflow.detectors.retinanet import METHOD, Retinanet
from crownflow.detectors.retinanet.network import CrownNetwork, find_boxes_in_each, load_network
from crownflow.detectors.tiles import with_heights
from crownflow.geometry.alignment import Shift
from crownflow.geometry.boxes import centres, suppress
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.learning.model import Model, read_card
from crownflow.learning.networks.device import CPU, in_batches, pick_device, read_ahead
from crownflow.learning.samples import map_boxes

ALIGNMENT = 16  # pixels; windows start on multiples of it, so that two of them see a small crown alike
RIVALS = 15.0  # metres around a tile, from where a box may suppress one of the tile's own
SLACK = 5  # pixels beyond its own cell in which a window reports, so that no crown falls between two
GPU_BATCH = 8  # windows; a CPU gains nothing from more than one


class _View(NamedTuple):
    colours: np.ndarray
    grid: Grid
    reported: Bounds


def load_model(folder: Path, pixel: float, shift: Shift) -> Model[CrownNetwork]:
    network = load_network(folder).to(pick_device(), memory_format=torch.channels_last)
    return Model(network, read_card(folder, METHOD), pixel, shift)


def windows(bounds: Bounds, pixel: float, settings: Retinanet) -> Iterator[tuple[Grid, Grid]]:
    """Each window with the cell in its middle. The cells tile the plane from the CRS's origin."""
    side = settings.window
    step = max(side - round(settings.overlap / pixel), side // 2) // ALIGNMENT * ALIGNMENT
    margin = (side - step) // 2
    for block in Grid.covering(bounds.buffer(margin * pixel), pixel, multiple=step).blocks(step):
        cell = Grid(block.col0 + margin, block.row0 + margin, step, step, pixel)
        if cell.bounds.overlaps(bounds):
            yield Grid(block.col0, block.row0, side, side, pixel), cell


def _with_image(colours: np.ndarray, window: Grid) -> Grid | None:
    """The part of a window that is worth the network's time."""
    seen = ~np.isnan(colours).any(axis=0)
    if not seen.any():
        return None
    rows, cols = np.flatnonzero(seen.any(axis=1)).tolist(), np.flatnonzero(seen.any(axis=0)).tolist()
    row, col = rows[0] // ALIGNMENT * ALIGNMENT, cols[0] // ALIGNMENT * ALIGNMENT
    return Grid(window.col0 + col, window.row0 + row, cols[-1] + 1 - col, rows[-1] + 1 - row, window.pixel)


def _views(layers: Layers, settings: Retinanet, pixel: float) -> Iterator[_View]:
    for window, cell in windows((layers.core or layers.grid.bounds).buffer(RIVALS), pixel, settings):
        reported = cell.pad(SLACK).bounds
        if layers.images(reported):
            colours = layers.colours(window)[:3]
            if part := _with_image(colours, window):
                yield _View(colours[(..., *window.slices(part))], part, reported)


def _boxes_on_map(layers: Layers, settings: Retinanet, model: Model[CrownNetwork]) -> tuple[np.ndarray, np.ndarray]:
    def own_boxes(views: list[_View]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        found = find_boxes_in_each(model.estimator, np.stack([view.colours for view in views]), settings)
        for view, (in_pixels, scores) in zip(views, found):
            boxes = map_boxes(in_pixels, view.grid)
            own = view.reported.holds(*centres(boxes).T)
            yield boxes[own], scores[own]

    device = next(model.estimator.parameters()).device
    size = 1 if device == CPU else GPU_BATCH
    views = read_ahead(_views(layers, settings, model.pixel), device, size)
    found = in_batches(own_boxes, views, size, shape=lambda view: view.grid.shape)
    boxes, scores = zip((np.empty((0, 4)), np.empty(0)), *found)
    return np.concatenate(boxes), np.concatenate(scores)


def detect(layers: Layers, settings: Retinanet, model: Model[CrownNetwork]) -> Trees:
    boxes, scores = _boxes_on_map(layers, settings, model)
    sure = scores >= model.card.threshold_unless(settings.threshold)
    boxes, scores = boxes[sure], scores[sure]
    x, y = centres(boxes).T
    trees = Trees.discs(x, y, np.ones(len(x)), np.full(len(x), np.nan), scores).fitted_to(boxes)
    kept = suppress(boxes, scores, settings.suppression) & layers.grid.bounds.holds(x, y)
    return with_heights(trees[kept], layers, model.shift, settings.min_height)
