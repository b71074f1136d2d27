"""Treetops by top-hat by reconstruction, with the checks of the treetop paper."""

import numpy as np

from crownflow.detectors.base import ClassicalDetector, Crowns
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.settings import setting


class Tophat(Crowns):
    disc: float = setting(
        2.5, "m; width of the eroding disc, at least three cells (the paper: 1.5)", gt=0, le=10, young=1.25
    )
    min_rise: float = setting(0.1, "m; least height of a peak above its reconstruction", gt=0)
    suppression: float = setting(2.0, "m; of two tops nearer than this, the lower goes", ge=0, le=20, young=1.0)


def _highest_of_each(peaks: np.ndarray, regions: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """One peak for each region, the highest first."""
    peaks = peaks[np.argsort(-surface[tuple(peaks.T)], kind="stable")]
    _, first = np.unique(regions[tuple(peaks.T)], return_index=True)
    return peaks[np.sort(first)]


def disc_of(width: float, pixel: float) -> np.ndarray:
    """A round footprint: the odd number of cells across that comes nearest to `width`, and at least three."""
    from skimage.morphology import disk

    return disk(max(1, round((width / pixel - 1) / 2)))


def find_tops(layers: Layers, surface: np.ndarray, settings: Tophat) -> np.ndarray:
    from scipy import ndimage
    from skimage.morphology import reconstruction

    from crownflow.detectors.crowns import local_maxima, standing_apart

    eroded = ndimage.grey_erosion(surface, footprint=disc_of(settings.disc, layers.grid.pixel))
    rise = surface - reconstruction(eroded, surface)
    regions, _ = ndimage.label(rise >= settings.min_rise, np.ones((3, 3)))
    tops = _highest_of_each(local_maxima(surface, regions > 0, 1.5, 0.0), regions, surface)
    cells = tuple(tops.T)
    bare = ~np.isnan(layers["ndvi"][cells]) & (layers["green"][cells] == 0)
    tops = tops[(layers["chm"][cells] >= settings.min_height) & ~bare]
    tops = tops[standing_apart(tops, settings.suppression / layers.grid.pixel)]
    return tops[np.lexsort(tops.T[::-1])]


def detect(layers: Layers, settings: Tophat) -> Trees:
    from crownflow.detectors.crowns import canopy_surface, grow_crowns

    surface = canopy_surface(layers, settings)
    return grow_crowns(layers, surface, find_tops(layers, surface, settings), settings)


class TophatDetector(ClassicalDetector[Tophat]):
    name = "tophat"
    summary = "top-hat by reconstruction"
    method = "as peaks of the canopy height by top-hat reconstruction (Xiao et al.), with crowns from a watershed"
    section = Tophat
    needs = ("height",)

    def detect(self, layers: Layers, settings: Tophat) -> Trees:
        return detect(layers, settings)


DETECTOR = TophatDetector()
