"""Every network, on processors with and without bfloat16. Where this one lacks it, it is emulated."""

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from crownflow.detectors.fusion import DETECTOR
from crownflow.detectors.fusion import training as fusion
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.retinanet import Retinanet
from crownflow.detectors.retinanet import training as retinanet
from crownflow.detectors.treetop import Treetop
from crownflow.detectors.treetop import training as treetop
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.model import SHIPPED, read_card
from crownflow.learning.stages import TrainingSet, train_model
from crownflow.postprocess.roof_filter.examples import MIN_EXAMPLES, ROAD, TREE, Examples
from crownflow.postprocess.roof_filter.patches import cut_patches
from crownflow.postprocess.roof_filter.training import train_filter
from crownflow.postprocess.settings import CnnFilter

PRECISIONS = [None, torch.bfloat16]
METHODS = {
    "fusion": (fusion.FusionTrainer, Fusion(steps=1)),
    "retinanet": (
        retinanet.RetinanetTrainer,
        Retinanet(weights="none", backbone="resnet18", steps=1, crop=64, batch=2),
    ),
    "treetop": (treetop.TreetopTrainer, Treetop(steps=1, patch=32, batch=2)),
}


def pretend(monkeypatch, precision):
    monkeypatch.setattr("crownflow.learning.networks.device.low_precision", lambda device: precision)


def assert_trained(folder, method):
    (history,) = read_card(folder, method).history.values()
    assert history[-1]["loss"] > 0
    assert all(np.isfinite(weights).all() for weights in load_file(folder / f"{method}.safetensors").values())


@pytest.fixture(scope="module")
def sample(demo_layers, demo_truth):
    return cut_sample(demo_layers, demo_layers.grid.bounds, Labels.of(demo_truth), 0.3)


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("method", METHODS)
def test_each_detector_trains(sample, tmp_path, monkeypatch, method, precision):
    pretend(monkeypatch, precision)
    trainer, settings = METHODS[method]
    train_model(trainer(TrainingSet(tmp_path, None, labelled=[sample]), settings))
    assert_trained(tmp_path, method)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_filter_trains(demo_layers, tmp_path, monkeypatch, precision):
    pretend(monkeypatch, precision)
    west, south, east, north = demo_layers.grid.bounds
    x, y = np.random.default_rng(0).uniform((west, south), (east, north), (40 * MIN_EXAMPLES, 2)).T
    label = np.resize(np.uint8([TREE, TREE, TREE, ROAD]), len(x))
    train_filter(Examples(cut_patches(demo_layers, x, y), label, np.empty(0)), CnnFilter(steps=1), tmp_path)
    assert_trained(tmp_path, "filter")


def test_every_processor_predicts_alike(demo_layers, monkeypatch):
    scores = []
    for precision in PRECISIONS:
        pretend(monkeypatch, precision)
        layers = demo_layers.around(demo_layers.grid.bounds.buffer(-20), 0)
        scores.append(DETECTOR.detect(layers, Fusion(), DETECTOR.load_model(SHIPPED, 0.14, (0, 0))).score)
    assert len(scores[0]) > 3
    np.testing.assert_array_equal(*scores)
