"""Every network, on processors with and without bfloat16. Where this one lacks it, it is emulated."""

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from crownflow.config.cnn_filter import CnnFilter
from crownflow.config.methods import Fusion
from crownflow.config.retinanet import Retinanet
from crownflow.config.treetop import Treetop
from crownflow.detectors.fusion import training as fusion
from crownflow.detectors.fusion.decoding import predict
from crownflow.detectors.fusion.network import FusionNetwork
from crownflow.detectors.retinanet import training as retinanet
from crownflow.detectors.treetop import training as treetop
from crownflow.filtering.examples import MIN_EXAMPLES, ROAD, TREE, Examples
from crownflow.filtering.patches import cut_patches
from crownflow.filtering.teaching import teach
from crownflow.learning.labelling import Labels, cut_sample
from crownflow.learning.lesson import Lesson
from crownflow.learning.model_card import read_card

PRECISIONS = [None, torch.bfloat16]
METHODS = {
    "fusion": (fusion.fit, Fusion(steps=1)),
    "retinanet": (retinanet.fit, Retinanet(weights="none", backbone="resnet18", steps=1, crop=64, batch=2)),
    "treetop": (treetop.fit, Treetop(steps=1, patch=32, batch=2)),
}


def pretend(monkeypatch, precision):
    monkeypatch.setattr("crownflow.learning.device.low_precision", lambda device: precision)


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
    fit, settings = METHODS[method]
    fit(Lesson(tmp_path, None, labelled=[sample]), settings)
    assert_trained(tmp_path, method)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_filter_trains(demo_layers, tmp_path, monkeypatch, precision):
    pretend(monkeypatch, precision)
    west, south, east, north = demo_layers.grid.bounds
    x, y = np.random.default_rng(0).uniform((west, south), (east, north), (40 * MIN_EXAMPLES, 2)).T
    label = np.resize(np.uint8([TREE, TREE, TREE, ROAD]), len(x))
    teach(Examples(cut_patches(demo_layers, x, y), label, np.empty(0)), CnnFilter(steps=1), tmp_path)
    assert_trained(tmp_path, "filter")


def test_every_processor_predicts_alike(sample, monkeypatch):
    network, planes = FusionNetwork().eval(), []
    for precision in PRECISIONS:
        pretend(monkeypatch, precision)
        planes.append(predict(network, sample.values, 0.3))
    np.testing.assert_array_equal(*planes)
