"""The trees and the canopy of a tile, by a trained fusion model."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from crownflow.detectors.common.heights import with_heights
from crownflow.detectors.fusion import planes as general
from crownflow.detectors.fusion import single
from crownflow.detectors.fusion.architecture import HEIGHT_PIXEL, Architecture, architecture_in
from crownflow.detectors.fusion.canopy import CanopyMap
from crownflow.detectors.fusion.collars import with_collars_filled
from crownflow.detectors.fusion.decoding import find_boxes
from crownflow.detectors.fusion.head import TOKEN_PIXELS
from crownflow.detectors.fusion.int8 import predicting_encoder
from crownflow.detectors.fusion.network import STRIDE, FusionNetwork
from crownflow.detectors.fusion.networks import Networks, prepare_to_predict
from crownflow.detectors.fusion.outlines import segments
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.fusion.tokens import TokenMap, map_tokens
from crownflow.geometry.alignment import Shift
from crownflow.geometry.boxes import centres
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import HALO
from crownflow.geometry.tracing import segment_outlines
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.model import Model
from crownflow.training.model_card import read_card
from crownflow.training.networks.device import pick_device
from crownflow.training.networks.sharing import share_among_threads
from crownflow.training.networks.weights import load_weights
from crownflow.training.samples import CHANNELS, HEIGHT, heights_on, map_boxes, stack
from crownflow.training.validation import calibrated, uncalibrated
from crownflow.warning import warn

BARE_GROUND = 1.0  # metres; ground with nothing higher is skipped, unless lower trees are wanted
TOLERANCE = 0.14  # metres that an outline may stray from its segment


class Block(NamedTuple):
    grid: Grid  # in the model's pixels, with the margin
    values: np.ndarray  # (channel, row, col)
    values_grid: Grid  # on which the outlines are drawn too
    heights: np.ndarray | None = None  # on the cells of the planes, for the height network


def load_model(folder: Path, pixel: float, shift: Shift) -> Model:
    network: Networks | FusionNetwork
    if architecture_in(folder).networks:
        network = Networks.load(folder)
    else:
        network = FusionNetwork(single.SINGLE_PLANES)
        load_weights(folder, network, "fusion")
    prepare_to_predict(network)
    return Model(network, read_card(folder, "fusion"), pixel, shift)


@dataclass
class _Predictor:
    """Every grid starts on a multiple of the coarsest step, so all tiles and blocks see a tree alike."""

    layers: Layers
    settings: Fusion
    model: Model

    @property
    def is_plot(self) -> bool:
        """A plot within one halo is whole in each of its tiles."""
        return max(self.layers.grid.bounds.width, self.layers.grid.bounds.height) <= HALO

    def grids(self, multiple: int) -> tuple[Grid, Grid]:
        """All that there is data for, and the part whose trees are wanted."""
        layers, pixel = self.layers, self.model.pixel
        wanted = layers.core if layers.core and not self.is_plot else layers.grid.bounds
        return Grid.covering(layers.grid.bounds, pixel, multiple=multiple), Grid.covering(
            wanted, pixel, multiple=multiple
        )

    @property
    def bare_below(self) -> float:
        return min(BARE_GROUND, self.settings.min_height)

    def is_bare(self, block: Block) -> bool:
        seen = ~np.isnan(block.values[0]) | ~np.isnan(block.values[HEIGHT])
        return not (seen & ~(block.values[HEIGHT] < self.bare_below)).any()

    def prepare(self) -> None:
        """The work that all blocks share."""


class _Single(_Predictor):
    block, margin = 768, 96  # pixels; beyond the margin the network sees next to nothing

    @cached_property
    def extent(self) -> tuple[Grid, Grid]:
        return self.grids(STRIDE if self.is_plot else single.ALIGNMENT)  # a plot is found better without a margin

    def read(self, grid: Grid) -> Block:
        values = stack(self.layers, grid, self.model.shift)
        values[[name not in self.model.card.layers for name in CHANNELS]] = np.nan
        return Block(grid, values, grid)

    def planes(self, block: Block) -> np.ndarray:
        network, views, pixel = self.model.estimator, self.settings.views, block.grid.pixel
        planes = single.predict(network, block.values, pixel, views)
        if (filled := with_collars_filled(block.values, self.layers, block.grid)) is not None:
            planes = (planes + single.predict(network, filled, pixel, views)) / 2
        return planes


class _General(_Predictor):
    margin = 128

    @cached_property
    def extent(self) -> tuple[Grid, Grid]:
        return self.grids(general.ALIGNMENT)

    def prepare(self) -> None:
        """Makes the tokens of each scale. That is done once a tile, because the blocks overlap."""
        networks, scales = self.model.estimator, general.scales_for(self.settings.views)
        whole, wanted = self.extent
        bounds = (wanted.pad(self.margin).overlap(whole) or wanted).bounds
        self.tokens: list[TokenMap | None] = [None] * len(scales)
        if not self.settings.encoder or not self.layers.images(bounds):
            return
        if not networks.encoder:
            networks.encoder = predicting_encoder(Path(self.settings.encoder), self.settings.precision, networks.device)
        grids = [Grid.covering(bounds, round(whole.pixel * TOKEN_PIXELS * scale, 6)) for scale in scales]
        self.tokens = [
            map_tokens(networks, self.layers.colours, grid, whole=self.is_plot, is_bare=self._is_known_bare)
            for grid in grids
        ]

    def _is_known_bare(self, bounds: Bounds) -> bool:
        heights = heights_on(self.layers, Grid.covering(bounds, self.layers.grid.pixel), self.model.shift)
        return bool((heights < self.bare_below).all())

    @property
    def block(self) -> int:
        """Heights alone need little memory, and a larger block spends less on its margin."""
        return 1024 if self.layers.images(self.layers.grid.bounds) else 2048

    def _warn_if_untuned(self) -> None:
        used, other, quality = ("head", "compact", "fast") if self.settings.encoder else ("compact", "head", "best")
        tuned = Architecture(**self.model.card.architecture).tuned
        if other in tuned and used not in tuned:
            warn(
                f"The model learned from your imagery with quality={quality}, and this run does not use that network. "
                f"Run with quality={quality}, or train again."
            )

    def read(self, grid: Grid) -> Block:
        # Heights alone hold no finer edges than their cells.
        heights_alone = grid.pixel == HEIGHT_PIXEL and not self.layers.images(grid.bounds)
        values_grid = Grid.covering(grid.bounds, STRIDE * grid.pixel) if heights_alone else grid
        values = stack(self.layers, values_grid, self.model.shift)
        cells = Grid.covering(grid.bounds, STRIDE * grid.pixel)
        heights = values[HEIGHT] if values_grid == cells else heights_on(self.layers, cells, self.model.shift)
        return Block(grid, values, values_grid, heights)

    def planes(self, block: Block) -> np.ndarray:
        assert block.heights is not None
        tokens = []
        if not np.isnan(block.values[0]).all():
            self._warn_if_untuned()
            tokens = [each.within(block.grid.bounds) if each else None for each in self.tokens]
        return general.general_planes(self.model.estimator, block.values, tokens, block.heights)


def _outlined(boxes: np.ndarray, score: np.ndarray, block: Block) -> Trees:
    """`boxes` are in pixels of the block's own grid."""
    values, grid = block.values, block.values_grid
    boxes = boxes * (block.grid.pixel / grid.pixel)
    x, y = centres(map_boxes(boxes, grid)).T
    cells = grid.row_col(x, y)
    seen = (~np.isnan(values[0][cells]) | ~np.isnan(values[HEIGHT][cells])) & grid.bounds.holds(x, y)
    boxes, score, x, y = boxes[seen], score[seen], x[seen], y[seen]
    outlines = segment_outlines(
        segments(boxes, values, grid.pixel), grid, x, y, tolerance=max(0.4, TOLERANCE / grid.pixel)
    )
    return Trees(x, y, np.full(len(x), np.nan), score, outlines)


def detect(layers: Layers, settings: Fusion, model: Model) -> Trees:
    """It also leaves the mask `canopy` in the layers."""
    predictor = (_General if isinstance(model.estimator, Networks) else _Single)(layers, settings, model)
    (whole, wanted), threshold = predictor.extent, model.card.threshold_unless(settings.threshold)
    canopy, calibration = CanopyMap(layers), model.card.calibration

    def read(core: Grid) -> Block:
        return predictor.read(core.pad(predictor.margin).overlap(whole) or core)

    def trees_in(core: Grid, block: Block) -> Trees:
        if predictor.is_bare(block):
            return Trees.join([])
        planes = predictor.planes(block)
        canopy.add(planes[-1], ~np.isnan(block.values[0]), block.values_grid, core.bounds)
        boxes, heat = find_boxes(planes, uncalibrated(threshold, calibration))
        trees = _outlined(boxes, calibrated(heat, calibration), block)
        return trees[core.bounds.holds(trees.x, trees.y)]

    predictor.prepare()
    parts = share_among_threads(wanted.blocks(predictor.block), read, trees_in, pick_device())
    layers.arrays["canopy"] = canopy.mask
    return with_heights(Trees.join(parts), layers, model.shift, settings.min_height)
