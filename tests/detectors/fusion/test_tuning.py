from dataclasses import replace

import numpy as np
import pytest
import torch
from crownflow.detectors.fusion.batches import Example
from crownflow.detectors.fusion.decoding import find_boxes
from crownflow.detectors.fusion.inference import detect, load_model
from crownflow.detectors.fusion.tuning import GeneralTrainer
from crownflow.detectors.fusion.views import View
from safetensors.numpy import load_file

from crownflow.detectors.fusion.settings import Fusion
from crownflow.errors import SurveyWarning
from crownflow.geometry.grid import Bounds
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.model import SHIPPED, weights_path
from crownflow.learning.networks.loop import orthogonalised
from crownflow.learning.stages import TrainingSet, train_model


@pytest.fixture(scope="module")
def sample(demo_layers, demo_truth):
    left, _, _, top = demo_layers.grid.bounds
    return cut_sample(demo_layers, Bounds(left, top - 20, left + 20, top), Labels.of(demo_truth), 0.1)


def changed_networks(folder, dropped=None):
    before, after = (load_file(weights_path(path, "fusion")) for path in (SHIPPED, folder))
    assert after.keys() == {name for name in before if name.split(".")[0] != dropped}
    return {name.split(".")[0] for name in after if not np.array_equal(before[name], after[name])}


@pytest.mark.parametrize(
    ("hidden", "trained"), [([], {"compact", "height"}), ([4], {"compact"}), ([0, 1, 2, 3], {"height"})]
)
def test_one_plot_trains_the_networks_that_the_survey_uses(sample, tmp_path, hidden, trained):
    values = sample.values.copy()
    values[hidden] = np.nan
    train_model(
        GeneralTrainer(TrainingSet(tmp_path, SHIPPED, labelled=[replace(sample, values=values)]), Fusion(steps=2))
    )
    assert changed_networks(tmp_path) == trained


def test_a_model_that_learned_with_the_encoder_warns_without_it(sample, demo_layers, encoder, tmp_path):
    train_model(
        GeneralTrainer(TrainingSet(tmp_path, SHIPPED, labelled=[sample]), Fusion(steps=2, encoder=str(encoder)))
    )
    assert changed_networks(tmp_path, dropped="more_heads") == {"head", "height"}
    with pytest.warns(SurveyWarning, match="Run with quality=best"):
        detect(replace(demo_layers, arrays={}), Fusion(), load_model(tmp_path, 0.2, (0, 0)))


@pytest.mark.parametrize("seed", range(8))
def test_a_cut_and_mirrored_example_keeps_its_box_on_its_crown(seed):
    values = np.zeros((5, 64, 64), np.float16)
    values[:, 20:34, 12:38] = 1
    view = View(
        values, np.ones((64, 64), bool), values[0], np.float32([[12, 20, 38, 34]]), np.ones((1, 2)), np.empty((8, 8, 0))
    )
    example = Example.of(view).part(2, 1, 8).turned(np.random.default_rng(seed))
    rows, cols = np.nonzero(example.values[0] == 1)
    boxes, _ = find_boxes(np.ascontiguousarray(example.targets))
    np.testing.assert_allclose(boxes, [[cols.min(), rows.min(), cols.max() + 1, rows.max() + 1]], atol=0.01)


@pytest.mark.parametrize("shape", [(16, 90), (90, 16)])
def test_muon_evens_out_the_singular_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0)) * torch.linspace(0.1, 3, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalised(matrix) - left @ right, ord=2) < 0.35
