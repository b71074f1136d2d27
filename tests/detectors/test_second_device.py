"""Training and prediction on a fake GPU, where a tensor that is left on the CPU raises."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from second_device import is_there, second_device

from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.registry import LEARNED
from crownflow.detectors.retinanet import Retinanet
from crownflow.detectors.treetop import Treetop
from crownflow.geometry.grid import Bounds
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.model import SHIPPED, read_card
from crownflow.learning.networks import loop
from crownflow.learning.stages import TrainingSet, train_model
from crownflow.postprocess.roof_filter.examples import MIN_EXAMPLES, ROAD, TREE, Examples
from crownflow.postprocess.roof_filter.network import load_network, tree_probability
from crownflow.postprocess.roof_filter.patches import cut_patches
from crownflow.postprocess.roof_filter.training import train_filter
from crownflow.postprocess.settings import CnnFilter

SMALL = {"backbone": "resnet18", "weights": "none", "pyramid_width": 16, "head_depth": 1, "levels": 2}
SETTINGS = {
    "retinanet": Retinanet(**SMALL, steps=2, crop=64, batch=2, window=128, held_back=0.5, threshold=0),
    "treetop": Treetop(steps=2, patch=32, batch=2, rounds=1, held_back=0.5, threshold=0),
}


@pytest.mark.parametrize(
    "mistake",
    [
        lambda far: far + torch.ones(3),
        lambda far: torch.cat([far * 2, torch.from_numpy(np.ones(3, np.float32))]),
        lambda far: far.sigmoid().numpy(),
        lambda far: torch.ones(3)[far > 0],
        lambda far: torch.nn.Linear(3, 1)(far),
        lambda far: far.cpu() * far.new_ones(3),
    ],
)
def test_the_fake_device_refuses_what_a_gpu_would(mistake):
    with second_device() as device:
        far = torch.ones(3).to(device)
        assert (far * torch.tensor(2.0) + torch.ones(3, device=far.device)).cpu().numpy().tolist() == [3, 3, 3]
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mistake(far)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_detector_trains_there_and_finds_the_trees_of_the_cpu(demo_layers, demo_truth, tmp_path, monkeypatch, name):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr("crownflow.detectors.retinanet.network.MIN_SCORE", 0.01)  # it has hardly learned
    method, settings = LEARNED[name], SETTINGS[name]
    west, _, _, north = demo_layers.grid.bounds
    layers = demo_layers.around(Bounds(west, north - 16, west + 30, north), 0)
    sample = cut_sample(layers, layers.grid.bounds, Labels.of(demo_truth), 0.3)
    samples = [replace(sample, group=np.array(group)) for group in range(8)]
    with second_device():
        training_set = TrainingSet(tmp_path, None, samples[:1], samples, checkpoints=tmp_path / "checkpoints")
        train_model(method.trainer(training_set, settings))
        model = method.load_model(tmp_path, 0.3, (0, 0))
        there = method.detect(layers, settings, model)
    assert all(map(is_there, model.estimator.parameters()))
    assert "score" in read_card(tmp_path, name).history["labels"][-1], "the validation ran too"
    here = method.detect(layers, settings, method.load_model(tmp_path, 0.3, (0, 0)))
    assert len(here) > 0
    np.testing.assert_allclose(there.boxes, here.boxes, rtol=0, atol=0.01)


@pytest.mark.parametrize("quality", ["best", "fast"])
def test_the_general_model_is_tuned_there_and_finds_the_trees_of_the_cpu(
    demo_layers, demo_truth, tmp_path, monkeypatch, random_encoder, quality
):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    method = LEARNED["fusion"]
    settings = Fusion(steps=1, threshold=0, encoder=str(random_encoder) if quality == "best" else None)
    west, _, _, north = demo_layers.grid.bounds
    layers = demo_layers.around(Bounds(west, north - 12, west + 12, north), 0)
    sample = cut_sample(layers, layers.grid.bounds, Labels.of(demo_truth), 0.1)
    with second_device():
        training_set = TrainingSet(tmp_path, SHIPPED, labelled=[sample], checkpoints=tmp_path / "checkpoints")
        train_model(method.trainer(training_set, settings))
        model = method.load_model(tmp_path, 0.14, (0, 0))
        there = method.detect(layers, settings, model)
    assert all(map(is_there, model.estimator.parameters()))
    here = method.detect(
        layers, settings.model_copy(update={"precision": "float32"}), method.load_model(tmp_path, 0.14, (0, 0))
    )
    assert len(here) > 0
    np.testing.assert_allclose(there.x, here.x, rtol=0, atol=0.01)


def test_the_filter_trains_there_and_gives_the_probabilities_of_the_cpu(demo_layers, tmp_path):
    west, south, east, north = demo_layers.grid.bounds
    x, y = np.random.default_rng(0).uniform((west, south), (east, north), (40 * MIN_EXAMPLES, 2)).T
    patches, label = cut_patches(demo_layers, x, y), np.resize(np.uint8([TREE, TREE, TREE, ROAD]), len(x))
    with second_device():
        train_filter(Examples(patches, label, np.empty(0)), CnnFilter(steps=2), tmp_path)
        there = tree_probability(network := load_network(tmp_path), patches[:300])
    assert "survey" in read_card(tmp_path, "filter").history and all(map(is_there, network.parameters()))
    np.testing.assert_allclose(there, tree_probability(load_network(tmp_path), patches[:300]), atol=0.001)
