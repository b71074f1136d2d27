import numpy as np
import shapely

from crownflow.detectors.pseudo_labels import as_labels, consensus, height_opinions
from crownflow.geometry.boxes import best_partners
from crownflow.learning.labels import MIN_CONFIDENCE


def test_trees_that_one_detector_invents_are_not_trusted(demo_layers, demo_truth):
    opinions = height_opinions(demo_layers)
    invented = opinions[0][np.arange(len(opinions[0]))]
    invented.x[:] += 4
    labels = as_labels(consensus([*opinions[1:], invented]), demo_layers, demo_layers.grid.bounds, (0, 0))
    right = best_partners(shapely.bounds(labels.shapes), demo_truth.trees.bounds.to_numpy())[0] > 0.4
    sure = labels.confidence >= MIN_CONFIDENCE
    assert shapely.is_valid(labels.shapes).all()
    assert min(sure.sum(), (~sure).sum()) > 10 and right[sure].mean() > 0.85 and right[~sure].mean() < 0.5
