from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from crownflow.detectors.fusion import DETECTOR, crops
from crownflow.detectors.fusion.crops import Crops, Pool
from crownflow.detectors.fusion.losses import box_loss
from crownflow.detectors.fusion.outlines import boxes_at_peaks
from crownflow.detectors.fusion.settings import PIXEL, STRIDE, Fusion
from crownflow.detectors.fusion.training import FusionTrainer
from crownflow.errors import SurveyWarning
from crownflow.geometry.grid import Bounds
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.model import SHIPPED, read_card, weights_path
from crownflow.learning.networks.loop import orthogonalised
from crownflow.learning.samples import Sample
from crownflow.learning.stages import TrainingSet, train_model


@pytest.fixture(scope="module")
def sample(demo_layers, demo_truth):
    left, _, _, top = demo_layers.grid.bounds
    return cut_sample(demo_layers, Bounds(left, top - 20, left + 20, top), Labels.of(demo_truth), 0.1)


def tuned(start, folder, sample, **settings):
    """The networks that changed."""
    train_model(FusionTrainer(TrainingSet(folder, start, labelled=[sample]), Fusion(steps=2, **settings)))
    before, after = (load_file(weights_path(path, "fusion")) for path in (start, folder))
    return {name.split(".")[0] for name in after if not np.array_equal(before[name], after[name])}


@pytest.mark.parametrize(
    ("hidden", "trained"), [([], {"compact", "height"}), ([4], {"compact"}), ([0, 1, 2, 3], {"height"})]
)
def test_one_plot_trains_the_networks_that_the_survey_uses(sample, tmp_path, hidden, trained):
    values = sample.values.copy()
    values[hidden] = np.nan
    assert tuned(SHIPPED, tmp_path, replace(sample, values=values)) == trained


def test_a_model_that_learned_with_the_encoder_warns_without_it(sample, demo_layers, random_encoder, tmp_path):
    assert tuned(SHIPPED, tmp_path, sample, encoder=str(random_encoder)) == {"head", "height"}
    with pytest.warns(SurveyWarning, match="Run with quality=best"):
        DETECTOR.detect(replace(demo_layers, arrays={}), Fusion(), DETECTOR.load_model(tmp_path, PIXEL, (0, 0)))


@pytest.mark.parametrize(("run", "version"), [("7610306/teak-fusion", 1), ("a357bf1/teak-labels", 2)])
def test_a_released_model_goes_on_learning_in_its_own_format(sample, real_data, tmp_path, run, version):
    assert tuned(real_data / "released" / run / "model", tmp_path, sample)
    assert read_card(tmp_path, "fusion").format_version == version
    DETECTOR.load_model(tmp_path, 0.2, (0, 0))


def test_a_treeless_survey_keeps_the_starting_model(tmp_path):
    train_model(FusionTrainer(TrainingSet(tmp_path, SHIPPED), Fusion()))
    assert weights_path(tmp_path, "fusion").read_bytes() == weights_path(SHIPPED, "fusion").read_bytes()


def one_crown(seed):
    """A crop of a tall box amid flat ground."""
    values = np.zeros((5, 120, 120), np.float16)
    values[:, 40:70, 35:85] = 1
    boxes, bounds = np.float32([[35, 40, 85, 70]]), np.array([0, 0, 120, 120]) * PIXEL
    sample = Sample(values, np.ones((120, 120), bool), values[0], boxes, np.ones((1, 2)), bounds, np.array(0))
    return Crops([Pool([sample], zoom=(0.8, 1.2), variety=0)], 32, 1)(np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(8))
def test_a_zoomed_and_mirrored_crop_keeps_its_box_on_its_crown(seed):
    batch = one_crown(seed)
    targets = batch.targets[0].numpy()
    boxes, _ = boxes_at_peaks(1 - targets[crops.AWAY], targets[crops.DISTANCES], STRIDE, 0.5)
    rows, cols = np.nonzero(batch.colours[0, 0].numpy() > 0.5)
    # A centre between two cells gives the box twice.
    np.testing.assert_allclose(boxes, [[cols.min(), rows.min(), cols.max() + 1, rows.max() + 1]] * len(boxes), atol=1.5)
    assert len(boxes)


def test_a_crown_that_is_shown_alone_comes_without_its_margin():
    def picture(level, box):
        values = np.full((5, 120, 120), level, np.float16)
        boxes, bounds = np.float32([box]), np.array([0, 0, 120, 120]) * PIXEL
        return Sample(values, np.ones((120, 120), bool), values[0], boxes, np.ones((1, 2)), bounds, np.array(0))

    ground, crown = picture(0.2, [0, 0, 9, 9]), replace(picture(1, [20, 20, 100, 100]), dead=np.ones(1))
    crown.values[:, 17:103, 17:103] = 0.6
    draw = Crops([Pool([ground], variety=0)], 32, 8, single_crowns=[Pool([crown])], pasting=1, alone=1)
    batch = draw(np.random.default_rng(0))
    red = batch.colours[:, 0].numpy()
    np.testing.assert_allclose(red[~np.isnan(red)], 0.6, atol=0.1)
    judged = batch.targets[:, crops.DEAD_WEIGHT] > 0
    assert judged.any() and batch.targets[:, crops.IS_DEAD][judged].all()


def test_the_right_boxes_cost_least():
    targets = one_crown(0).targets
    right = torch.cat([8 - 16 * targets[:, crops.AWAY, None], targets[:, crops.DISTANCES].log()], 1)
    for wrong in (right + torch.tensor([0, 0.3, 0, 0, 0])[:, None, None], right.roll(3, 2)):
        assert box_loss(right, targets) < box_loss(wrong, targets)


@pytest.mark.parametrize("shape", [(16, 90), (90, 16)])
def test_muon_evens_out_the_singular_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0)) * torch.linspace(0.1, 3, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalised(matrix) - left @ right, ord=2) < 0.35
