"""The probability of a tree at each pixel, by the stumps that suit the pixel's layers and its kind of scene."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from crownflow.detectors.template.boosting import Stumps
from crownflow.detectors.template.features import Inputs, features, present
from crownflow.geometry.grid import Grid, regrid
from crownflow.training.gist import Scenes, gist, grey_of

PATCH = 40.0  # metres; side of the fixed cells that are each given a kind of scene
GENERAL = -1  # in place of a cluster: the stumps for all scenes


def patch_side(pixel: float) -> int:
    return round(PATCH / pixel)


def patches(values: np.ndarray, grid: Grid) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
    """Where each fixed cell lies in the arrays, and its descriptor."""
    side, grey = patch_side(grid.pixel), grey_of(values)
    for cell in Grid.covering(grid.bounds, grid.pixel, multiple=side).blocks(side):
        if shared := grid.overlap(cell):
            yield grid.slices(shared), gist(regrid(grey, grid, cell))


def scene_map(scenes: Scenes | None, values: np.ndarray, grid: Grid) -> np.ndarray:
    clusters = np.full(grid.shape, GENERAL, np.int8)
    if scenes:
        for place, descriptor in patches(values, grid):
            clusters[place] = scenes.cluster_of(descriptor[None])[0]
    return clusters


@dataclass(frozen=True)
class Classifier:
    stumps: dict[Inputs, dict[int, Stumps]]  # by the layers that they read, then by cluster
    context: bool
    scenes: Scenes | None = None

    def odds(self, values: np.ndarray, grid: Grid) -> np.ndarray:
        """(row, col) log-odds from a stack of CHANNELS; NaN where no stumps find their layers."""
        odds, clusters = np.full(grid.shape, np.nan, np.float32), scene_map(self.scenes, values, grid)
        for inputs in sorted(self.stumps, key=lambda inputs: ("height" not in inputs, -len(inputs), inputs)):
            waiting = np.isnan(odds) & present(values, inputs)
            needed = np.unique(clusters[waiting]).tolist()
            planes: Iterable[np.ndarray] = features(values, inputs, grid.pixel, context=self.context)
            planes = list(planes) if len(needed) > 1 else planes
            for cluster in needed:
                stumps = self.stumps[inputs].get(cluster, self.stumps[inputs][GENERAL])
                np.copyto(odds, stumps.odds(planes), where=waiting & (clusters == cluster))
        return odds
