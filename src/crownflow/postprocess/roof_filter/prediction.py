"""Parting detections into those that stay and those that go."""

from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np

from crownflow.errors import warn
from crownflow.files import PathLike
from crownflow.geometry.grid import Grid
from crownflow.inventory.table import Trees
from crownflow.layers import roofs
from crownflow.layers.store import Layers
from crownflow.postprocess.roof_filter.patches import MIN_HEIGHT, PIXEL, cut_patches

GREEN_ODDS, OTHER_ODDS = 20.0, 0.5  # where all, or nothing, around a top is green; trees also turn brown
PLANE_ODDS = 0.1
PLANE_REACH, PLANE_RISE = 2.0, 1.5  # metres across, and up or down, from a roof's face to its ridge or its eaves

SIGN_REACH = 10.0  # metres from a sign of a building
TOWN_REACH, TOWN_ROOFS = 40.0, 200.0  # metres and square metres: among that much roof, ragged ones are likely too
FLAT_REACH, PLANE_SHARE = 1.5, 0.4  # a roof is flat over this share of a square that reaches so many metres
TOWN_PLANES = 20.0  # square metres of true planes, which mark a town in a ready canopy model
MIN_RAISED = 0.5  # share of the footprints' area that stands above the ground where a height model holds buildings

Predictor = Callable[[np.ndarray], np.ndarray]  # from patches to the probability of a tree
CHUNK = 20_000  # detections whose patches are held at a time
IN_FOOTPRINT, LIKE_ROOF = "roof-like, in a footprint", "roof-like"

MUCH, MIN_REJECTED = 0.25, 10  # share of the detections, and their number


def _on_planes(layers: Layers, trees: Trees) -> np.ndarray:
    grid, nhm = layers.grid, layers["nhm"]
    bare = nhm >= MIN_HEIGHT
    if "count" in layers:
        bare &= ~roofs.near(layers["count"] > 0, grid.pixels(3.0))
    if not bare.any():
        return np.zeros(len(trees), bool)
    planes = roofs.true_planes(nhm, bare, grid)
    if "top_class" in layers:  # where a cloud's planes were masked, tops appear along the cut
        planes |= bare & (layers["buildings"] == 1) & ~roofs.near(layers["buildings"] != 1, grid.pixels(1.0))
    row, col = grid.row_col(trees.x, trees.y)
    steps = np.arange(-grid.pixels(PLANE_REACH), grid.pixels(PLANE_REACH) + 1)
    around = (
        (row[:, None, None] + steps[:, None]).clip(0, grid.height - 1),
        (col[:, None, None] + steps).clip(0, grid.width - 1),
    )
    return (planes[around] & (abs(nhm[around] - nhm[row, col, None, None]) < PLANE_RISE)).any(axis=(1, 2))


def with_evidence(probability: np.ndarray, layers: Layers, trees: Trees) -> np.ndarray:
    """The probability of a tree, given the true planes beside each top and the colour of a cloud."""
    factor = np.where(_on_planes(layers, trees), PLANE_ODDS, 1.0)
    if "green_points" in layers:
        green = roofs.green_share(layers["green_points"], layers.grid)[layers.grid.row_col(trees.x, trees.y)]
        factor *= np.nan_to_num(OTHER_ODDS * (GREEN_ODDS / OTHER_ODDS) ** green, nan=1.0)
    return (factor * probability / (factor * probability + 1 - probability)).round(3)


def _is_ready(layers: Layers) -> bool:
    return any(source.kind == "chm" for source in layers.sources) and "count" not in layers


def _around(signs: np.ndarray, town_area: float, grid: Grid) -> np.ndarray:
    town = roofs.box_sum(signs.view(np.uint8), grid.pixels(TOWN_REACH)) * grid.pixel**2 > town_area
    return town | roofs.near(signs, grid.pixels(SIGN_REACH))


def lacks_roofs(layers: Layers) -> bool:
    """Whether this is a ready canopy model in which no footprint stands up, as when the buildings were taken out."""
    if not _is_ready(layers):
        return False
    raised = layers["nhm"][layers["footprints"] == 1] >= MIN_HEIGHT
    return not raised.size or raised.mean() < MIN_RAISED


def near_buildings(layers: Layers) -> np.ndarray:
    """Cells near a footprint, class 6 or a raised plane that splits few pulses."""
    grid, nhm = layers.grid, layers["nhm"]
    solid = nhm >= MIN_HEIGHT
    if lacks_roofs(layers):
        # Without footprints to tell, only planes that no crown has can show that a canopy model holds roofs.
        mapped = (layers["footprints"] == 1).any()
        return np.zeros(grid.shape, bool) if mapped else _around(roofs.true_planes(nhm, solid, grid), TOWN_PLANES, grid)
    if "count" in layers:
        solid &= ~(roofs.split_share(layers["count"], layers["split"], grid) >= roofs.SOLID_SHARE)
    flat, reach = roofs.planar(nhm, solid, grid.pixels(max(PIXEL, layers.coarse_pixel))), grid.pixels(FLAT_REACH)
    planes = roofs.box_sum(flat.view(np.uint8), reach) > PLANE_SHARE * (2 * reach + 1) ** 2
    return _around(planes | (layers["buildings"] == 1), TOWN_ROOFS, grid)


def predictor_from(folder: Path) -> Predictor:
    """Torch takes seconds to import, so it waits for the first patch."""

    @cache
    def loaded() -> Predictor:
        from crownflow.postprocess.roof_filter.network import load_network, tree_probability

        network = load_network(folder)
        return lambda patches: tree_probability(network, patches)

    return lambda patches: loaded()(patches)


def probabilities(layers: Layers, trees: Trees, predict: Predictor, *, everywhere: bool) -> np.ndarray:
    """Of being a tree; NaN for what is not screened."""
    found = np.full(len(trees), np.nan)
    screened = layers.at("nhm", trees.x, trees.y) >= MIN_HEIGHT
    if not everywhere and screened.any():
        screened &= near_buildings(layers)[layers.grid.row_col(trees.x, trees.y)]
    for start in range(0, screened.sum(), CHUNK):
        rows = np.flatnonzero(screened)[start : start + CHUNK]
        found[rows] = predict(cut_patches(layers, trees.x[rows], trees.y[rows]))
    if screened.any():
        found[screened] = with_evidence(found[screened], layers, trees[screened])
    return found


def filter_tiles(
    tiles: Iterable[Layers], trees: Trees, predict: Predictor, threshold: float, *, everywhere: bool
) -> tuple[Trees, Trees]:
    """The kept trees as they were, and the rejected ones with `reason` and `tree_probability`."""
    probability, mapped = np.full(len(trees), np.nan), np.zeros(len(trees), bool)
    for layers in tiles:
        here = (layers.core or layers.grid.bounds).holds(trees.x, trees.y)
        probability[here] = probabilities(layers, trees[here], predict, everywhere=everywhere)
        mapped[here] = layers.at("footprints", trees.x[here], trees.y[here]) == 1
    goes, reason = probability < threshold, np.where(mapped, IN_FOOTPRINT, LIKE_ROOF)
    return trees[~goes], trees.with_columns(reason=reason, tree_probability=probability)[goes]


def warn_of_many(kept: Iterable[PathLike], rejected: Iterable[PathLike], height_files: list[str]) -> None:
    """From the batches' files. What a footprint confirms is no cause for doubt."""
    reasons = [trees.extra["reason"] for trees in filter(len, map(Trees.load, rejected))]
    doubtful = sum(np.count_nonzero(reason == LIKE_ROOF) for reason in reasons)
    if doubtful < MIN_REJECTED:
        return
    total = sum(map(len, reasons)) + sum(len(Trees.load(path)) for path in kept)
    if doubtful > MUCH * total:
        warn(
            f"The filter rejected {doubtful:,} of {total:,} detections as roofs. Check the layer `rejected` in "
            "trees.gpkg. If they are trees, set `filter=off`. If they are roofs, they still count as canopy cover, "
            "and footprints in buildings.gpkg take them out.",
            height_files,
        )
