"""The species of detected trees."""

import numpy as np

from crownflow.inventory.table import Trees
from crownflow.postprocess.species.model import PixelClassifier
from crownflow.postprocess.species.spectra import Spectra, crown_pixels
from crownflow.postprocess.species.voting import CrownVote

PIXELS_ACROSS = 12  # more voters than 144 change little


def classify(
    trees: Trees, spectra: Spectra, names: list[str], classifier: PixelClassifier
) -> tuple[np.ndarray, np.ndarray]:
    """Each tree's species and the share of its pixels that agree; "" and NaN where there are no spectra."""
    vote = CrownVote(len(trees), len(names))
    pixels = crown_pixels(trees.polygons, spectra.sensor.pixel_m, PIXELS_ACROSS)
    for crown, values, _ in spectra.at(pixels):
        vote.add(crown, classifier.probabilities(values))
    return vote.result(names)
