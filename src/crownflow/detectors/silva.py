"""Silva et al. (2016): each cell goes to the nearest top, within limits set by that top's height."""

import numpy as np

from crownflow.detectors.base import ClassicalDetector, Windows
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.settings import setting


class Silva(Windows):
    crown_floor: float = setting(0.3, "cells below this share of the top's height are dropped", ge=0, lt=1)
    crown_factor: float = setting(0.6, "widest crown diameter, as a share of the tree's height", gt=0)


def detect(layers: Layers, settings: Silva) -> Trees:
    from scipy.ndimage import distance_transform_edt

    from crownflow.detectors.crowns import canopy_surface, crowns_from_labels, find_tops, plausible

    surface = canopy_surface(layers, settings)
    tops = find_tops(layers, surface, settings)
    if not len(tops):
        return Trees.empty()
    seeds = np.full(surface.shape, -1, np.int32)
    seeds[tuple(tops.T)] = np.arange(len(tops))
    labels = seeds[tuple(distance_transform_edt(seeds < 0, return_distances=False, return_indices=True))]
    reach = np.minimum(settings.crown_factor * surface[tuple(tops.T)] / 2, settings.max_radius)
    trees = crowns_from_labels(labels, tops, layers["chm"], surface, layers.grid, settings.crown_floor, reach)
    return plausible(trees, settings)


class SilvaDetector(ClassicalDetector[Silva]):
    name = "silva"
    summary = "each cell goes to the nearest top"
    method = (
        "as local maxima of the canopy height, with each cell given to the nearest top (the method of Silva "
        "and others, as used by Weinstein et al. 2019)"
    )
    section = Silva
    needs = ("height",)

    def detect(self, layers: Layers, settings: Silva) -> Trees:
        return detect(layers, settings)


DETECTOR = SilvaDetector()
