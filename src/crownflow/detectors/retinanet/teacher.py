"""The pseudo-labels that the RetinaNet is pretrained on: the crowns of Silva et al."""

from dataclasses import replace

import numpy as np

from crownflow.config.methods import Silva
from crownflow.config.retinanet import Retinanet
from crownflow.detectors import silva
from crownflow.detectors.pseudo_labels import as_labels, moved
from crownflow.layers.store import Layers
from crownflow.learning.labelling import Labels
from crownflow.learning.samples import Shift
from crownflow.survey.grid import Bounds


def teach(layers: Layers, window: Bounds, settings: Retinanet, shift: Shift, model: object = None) -> Labels:
    trees = silva.detect(layers, Silva(crown_factor=settings.crown_factor, crown_floor=settings.crown_floor))
    # As in the paper, all crowns count alike. Only the masks lower their confidence.
    return as_labels(moved(replace(trees, score=np.ones(len(trees))), shift), layers, window, shift)
