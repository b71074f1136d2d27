"""Silva et al. (2016): each cell goes to the nearest top, within limits set by that top's height."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from crownflow.config.methods import Silva
from crownflow.detectors.maxima import canopy_surface, find_tops, plausible
from crownflow.inventory.table import Trees
from crownflow.layers.crowns import crowns_from_labels
from crownflow.layers.store import Layers


def detect(layers: Layers, settings: Silva) -> Trees:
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
