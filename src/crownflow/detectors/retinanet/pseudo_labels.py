"""The pseudo-labels that the RetinaNet is pretrained on: the crowns of Silva et al."""

from dataclasses import replace

import numpy as np

from crownflow.detectors import silva
from crownflow.detectors.pseudo_labels import as_labels, moved
from crownflow.detectors.retinanet.settings import Retinanet
from crownflow.detectors.silva import Silva
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.layers.store import Layers
from crownflow.training.labels import Labels


def draw_labels(layers: Layers, window: Bounds, settings: Retinanet, shift: Shift) -> Labels:
    trees = silva.detect(layers, Silva(crown_factor=settings.crown_factor, crown_floor=settings.crown_floor))
    # As in the paper, all crowns count alike. Only the masks lower their confidence.
    return as_labels(moved(replace(trees, score=np.ones(len(trees))), shift), layers, window, shift)
