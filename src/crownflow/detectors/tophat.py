"""Treetops by top-hat by reconstruction, with the checks of the treetop paper."""

import numpy as np
from scipy import ndimage
from skimage.morphology import disk, reconstruction

from crownflow.config.methods import Tophat
from crownflow.detectors.maxima import canopy_surface, grow_crowns
from crownflow.inventory.table import Trees
from crownflow.layers.crowns import local_maxima, standing_apart
from crownflow.layers.store import Layers


def _highest_of_each(regions: np.ndarray, surface: np.ndarray) -> np.ndarray:
    peaks = local_maxima(surface, regions > 0, 1.5, 0.0)
    peaks = peaks[np.argsort(-surface[tuple(peaks.T)], kind="stable")]
    return peaks[np.sort(np.unique(regions[tuple(peaks.T)], return_index=True)[1])]


def find_tops(layers: Layers, surface: np.ndarray, settings: Tophat) -> np.ndarray:
    eroded = ndimage.grey_erosion(surface, footprint=disk(layers.grid.pixels(settings.disc / 2)))
    rise = surface - reconstruction(eroded, surface)
    tops = _highest_of_each(ndimage.label(rise >= settings.min_rise, np.ones((3, 3)))[0], surface)
    cells = tuple(tops.T)
    bare = ~np.isnan(layers["ndvi"][cells]) & (layers["green"][cells] == 0)
    tops = tops[(layers["chm"][cells] >= settings.min_height) & ~bare]
    tops = tops[standing_apart(tops, settings.suppression / layers.grid.pixel)]
    return tops[np.lexsort(tops.T[::-1])]


def detect(layers: Layers, settings: Tophat) -> Trees:
    surface = canopy_surface(layers, settings)
    return grow_crowns(layers, surface, find_tops(layers, surface, settings), settings)
