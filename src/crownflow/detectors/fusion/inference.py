"""The trees and the canopy of a tile, by a trained fusion model."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from crownflow.detectors.common.heights import with_heights
from crownflow.detectors.fusion import planes as general
from crownflow.detectors.fusion import single
from crownflow.detectors.fusion.architecture import HEIGHT_PIXEL, Architecture, architecture_in
from crownflow.detectors.fusion.canopy import CanopyMap
from crownflow.detectors.fusion.collars import with_collars_filled
from crownflow.detectors.fusion.decoding import SIZE_POWER, find_boxes
from crownflow.detectors.fusion.encoder import load_encoder
from crownflow.detectors.fusion.head import TOKEN_PIXELS
from crownflow.detectors.fusion.network import STRIDE, FusionNetwork
from crownflow.detectors.fusion.networks import Networks, prepare_to_predict
from crownflow.detectors.fusion.outlines import segments
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.fusion.tokens import TokenMap, map_tokens
from crownflow.geometry.alignment import Shift
from crownflow.geometry.boxes import centres
from crownflow.geometry.grid import Grid
from crownflow.geometry.tiling import HALO
from crownflow.geometry.tracing import segment_outlines
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.training.model import Model
from crownflow.training.model_card import read_card
from crownflow.training.networks.weights import load_weights
from crownflow.training.samples import CHANNELS, HEIGHT, heights_on, map_boxes, stack
from crownflow.training.validation import calibrated
from crownflow.warning import warn

BARE_GROUND = 1.0  # metres; a block with nothing higher is skipped
TOLERANCE = 0.14  # metres that an outline may stray from its segment
Found = tuple[np.ndarray, np.ndarray, Grid]  # a block's planes; and the values to draw outlines on, with their grid


def load_model(folder: Path, pixel: float, shift: Shift) -> Model:
    network: Networks | FusionNetwork
    if architecture_in(folder).networks:
        network = Networks.load(folder)
    else:
        network = FusionNetwork(single.SINGLE_PLANES)
        load_weights(folder, network, "fusion")
    prepare_to_predict(network)
    return Model(network, read_card(folder, "fusion"), pixel, shift)


def _is_bare(values: np.ndarray) -> bool:
    seen = ~np.isnan(values[0]) | ~np.isnan(values[HEIGHT])
    return not (seen & ~(values[HEIGHT] < BARE_GROUND)).any()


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


class _Single(_Predictor):
    BLOCK, MARGIN, SIZE_POWER = 768, 96, SIZE_POWER  # pixels; beyond the margin the network sees next to nothing

    block = BLOCK

    @cached_property
    def extent(self) -> tuple[Grid, Grid]:
        return self.grids(STRIDE if self.is_plot else single.ALIGNMENT)  # a plot is found better without a margin

    def predict(self, grid: Grid) -> Found | None:
        values, network, views = stack(self.layers, grid, self.model.shift), self.model.estimator, self.settings.views
        values[[name not in self.model.card.layers for name in CHANNELS]] = np.nan
        if _is_bare(values):
            return None
        planes = single.predict(network, values, grid.pixel, views)
        if (filled := with_collars_filled(values, self.layers, grid)) is not None:
            planes = (planes + single.predict(network, filled, grid.pixel, views)) / 2
        return planes, values, grid


class _General(_Predictor):
    BLOCK, MARGIN, SIZE_POWER = 1024, 128, general.SIZE_POWER

    @cached_property
    def extent(self) -> tuple[Grid, Grid]:
        return self.grids(general.ALIGNMENT)

    @cached_property
    def tokens(self) -> list[TokenMap | None]:
        """For each scale. They are made once a tile, because the blocks overlap."""
        networks, scales = self.model.estimator, general.scales_for(self.settings.views)
        if not self.settings.encoder:
            return [None] * len(scales)
        if not networks.encoder:
            networks.encoder = load_encoder(Path(self.settings.encoder)).to(networks.device)
        whole, wanted = self.extent
        bounds = (wanted.pad(self.MARGIN).overlap(whole) or wanted).bounds
        grids = [Grid.covering(bounds, round(whole.pixel * TOKEN_PIXELS * scale, 6)) for scale in scales]
        return [map_tokens(networks, self.layers.colours, grid, whole=self.is_plot) for grid in grids]

    @property
    def block(self) -> int:
        """Heights alone need little memory, and a larger block spends less on its margin."""
        return self.BLOCK if self.layers.images(self.layers.grid.bounds) else 2 * self.BLOCK

    def _warn_if_untuned(self) -> None:
        used, other, quality = ("head", "compact", "fast") if self.settings.encoder else ("compact", "head", "best")
        tuned = Architecture(**self.model.card.architecture).tuned
        if other in tuned and used not in tuned:
            warn(
                f"The model learned from your imagery with quality={quality}, and this run does not use that network. "
                f"Run with quality={quality}, or train again."
            )

    def predict(self, grid: Grid) -> Found | None:
        layers, shift, cells = self.layers, self.model.shift, Grid.covering(grid.bounds, STRIDE * grid.pixel)
        # Heights alone hold no finer edges than their cells.
        drawn_on = cells if grid.pixel == HEIGHT_PIXEL and not layers.images(grid.bounds) else grid
        values = stack(layers, drawn_on, shift)
        if _is_bare(values):
            return None
        heights = values[HEIGHT] if drawn_on is cells else heights_on(layers, cells, shift)
        has_image = not np.isnan(values[0]).all()
        if has_image:
            self._warn_if_untuned()
        tokens = [each.within(grid.bounds) if each else None for each in self.tokens] if has_image else []
        return general.general_planes(self.model.estimator, values, tokens, heights), values, drawn_on


def _outlined(boxes: np.ndarray, score: np.ndarray, values: np.ndarray, grid: Grid, pixel: float) -> Trees:
    """`boxes` are in units of `pixel`, from the corner of `grid`."""
    boxes = boxes * (pixel / grid.pixel)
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
    canopy, parts = CanopyMap(layers), []
    for block in wanted.blocks(predictor.block):
        grid = block.pad(predictor.MARGIN).overlap(whole) or block
        if not (found := predictor.predict(grid)):
            continue
        planes, values, drawn_on = found
        boxes, heat = find_boxes(planes, predictor.SIZE_POWER)
        score = calibrated(heat, model.card.calibration)
        trees = _outlined(boxes[score >= threshold], score[score >= threshold], values, drawn_on, grid.pixel)
        parts.append(trees[block.bounds.holds(trees.x, trees.y)])
        canopy.add(planes[-1], ~np.isnan(values[0]), drawn_on, block.bounds)
    layers.arrays["canopy"] = canopy.mask
    return with_heights(Trees.join(parts), layers, model.shift, settings.min_height)
