"""Parting detections into those that stay and those that go."""

from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path

import numpy as np

from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.postprocess.roof_filter.evidence import with_evidence
from crownflow.postprocess.roof_filter.patches import MIN_HEIGHT, cut_patches
from crownflow.postprocess.roof_filter.suspects import near_buildings

Predictor = Callable[[np.ndarray], np.ndarray]  # from patches to the probability of a tree
CHUNK = 20_000  # detections whose patches are held at a time
IN_FOOTPRINT, LIKE_ROOF = "roof-like, in a footprint", "roof-like"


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
