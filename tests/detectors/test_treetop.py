import itertools
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import shapely
import torch
from running import read_trees, run
from safetensors.torch import save_file
from scipy import ndimage
from scipy.spatial import KDTree

from crownflow.detectors.treetop import Treetop, inference, training
from crownflow.detectors.treetop.inference import probabilities, region_tops
from crownflow.detectors.treetop.network import Architecture, build, load_network, start_from_imagenet
from crownflow.detectors.treetop.training import (
    UNSUPERVISED,
    TreetopTrainer,
    _patch_around,
    classes,
    draw_labels,
    false_tops,
    rule_trees,
    weighted_loss,
    with_top_squares,
)
from crownflow.errors import ConfigError, ModelError
from crownflow.evaluation.scoring import evaluate
from crownflow.evaluation.settings import Evaluation
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import Layers
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.model import read_card
from crownflow.learning.samples import Sample
from crownflow.learning.stages import TrainingSet, train_model
from crownflow.plan.start import make_plan

STILL = (0.0, 0.0)


def architecture(**values):
    return Architecture(**{"network": "fcn", "upsampling": "learned", "width": 8, "ndvi": True, "relief": 1} | values)


def cones(shape, *tops):
    rows, cols = np.indices(shape)
    return np.max([10 - 0.6 * np.hypot(rows - row, cols - col) for row, col in tops], axis=0).clip(0).astype(np.float32)


def grove(boxes):
    """Three cones on row 20. The last is a grey roof."""
    values = np.full((5, 40, 120), 0.2, np.float32)
    values[3, :, :80], values[4] = 0.6, cones((40, 120), (20, 20), (20, 60), (20, 100))
    everywhere, trust = np.ones((40, 120), bool), np.ones((len(boxes), 2))
    return Sample(values, everywhere, values[0], np.array(boxes, float), trust, np.array([0, 0, 36, 12.0]), np.array(0))


@pytest.fixture(scope="module")
def pseudo(demo_layers):
    window = demo_layers.grid.bounds
    return cut_sample(demo_layers, window, draw_labels(demo_layers, window, Treetop(), STILL), 0.3)


@pytest.fixture(scope="module")
def folder(pseudo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    train_model(TreetopTrainer(TrainingSet(folder, None, [pseudo]), Treetop(steps=100, patch=32, batch=12, rate=0.006)))
    return folder


@pytest.mark.parametrize("seed", range(3))
def test_each_region_gives_its_highest_pixel(seed):
    probability, height = np.random.default_rng(seed).random((2, 30, 40))
    regions, count = ndimage.label(probability > 0.6)
    tops, scores = region_tops(probability, height, 0.6)
    assert set(map(tuple, tops)) == set(ndimage.maximum_position(height, regions, range(1, count + 1)))
    np.testing.assert_allclose(scores, ndimage.maximum(probability, regions, regions[tuple(tops.T)]))
    assert (np.diff(height[tuple(tops.T)]) <= 0).all()


def test_a_treetop_pixel_weighs_ten_and_an_unsupervised_one_nothing():
    logits = torch.tensor([[0.0, 0.0, 0.0], [1.0, 2.0, 3.0]])[None, :, None]
    wanted = torch.tensor([[[1, 0, UNSUPERVISED]]])
    expected = (10 * np.log1p(np.exp(-1)) + np.log1p(np.exp(2))) / 2
    assert weighted_loss(logits, wanted, 10).item() == pytest.approx(expected)
    assert weighted_loss(logits, torch.full_like(wanted, UNSUPERVISED), 10) == 0


@pytest.mark.parametrize("teacher", ["tophat", "maxima"])
def test_the_targets_lie_on_the_teachers_tops_in_a_shifted_image(demo_layers, teacher):
    settings, window, shift = Treetop(teacher=teacher), demo_layers.grid.bounds.buffer(-5), (1.5, -0.9)
    sample = cut_sample(demo_layers, window, draw_labels(demo_layers, window, settings, shift), 0.3, shift)
    sample, trees = with_top_squares(sample, centred=True), rule_trees(demo_layers, settings, STILL)
    trees = trees[window.buffer(-3).holds(trees.x, trees.y)]
    tops, wanted = sample.grid.row_col(trees.x + shift[0], trees.y + shift[1]), classes(sample.boxes, sample.supervised)
    assert len(trees) > 20 and (wanted[tops] == 1).all()
    assert 9 * len(trees) <= (wanted == 1).sum() <= 9 * len(sample.boxes)
    assert np.median(np.abs(sample.values[4][tops] - trees.height)) < 0.7


def test_a_drawn_crown_is_labelled_at_its_highest_point():
    sample = with_top_squares(grove([[10, 6, 36, 30], [-30, -30, 1, 1]]), centred=False)
    assert sample.boxes[0].tolist() == [19, 19, 22, 22]
    assert (classes(sample.boxes, sample.supervised) == 1).sum() == 9


def test_tops_on_a_roof_on_a_slope_or_on_the_ground_are_false_and_an_unlabelled_tree_is_not():
    sample, probability = grove([[19, 19, 22, 22]]), np.zeros((40, 120))
    probability[[20, 20, 20, 26, 2], [20, 60, 100, 60, 40]] = 0.9
    assert set(map(tuple, false_tops(sample, probability, Treetop()))) == {(20, 100), (26, 60), (2, 40)}
    patch = _patch_around(sample, np.array([20, 24]), 32, np.random.default_rng(0))
    assert patch.pixel == 0.3 and patch.supervised.shape == (32, 32)
    assert patch.values[4][classes(patch.boxes, patch.supervised) == 1].mean() > 9.3


def test_tops_that_are_low_or_beside_a_higher_one_go():
    grid = Grid.covering(Bounds(0, 0, 30, 30), 0.5)
    layers, fine = Layers(grid, {"chm": cones(grid.shape, (20, 20))}), Grid.covering(grid.bounds, 0.3)
    probability, shift = np.zeros(fine.shape), (3.0, 0.0)
    probability[fine.row_col(np.array([13.25, 14.75, 26]), np.array([19.75, 19.75, 4]))] = 0.7, 0.9, 0.9
    trees = inference.trees_at(layers, fine, probability, Treetop(), 0.5, shift)
    assert np.column_stack([trees.x, trees.y, trees.height, trees.score]).tolist() == [[13.25, 19.75, 10, 0.7]]
    assert not len(inference.trees_at(layers, fine, probability, Treetop(), 0.95, shift))


@pytest.mark.parametrize("values", [{}, {"upsampling": "bilinear"}, {"network": "unet", "ndvi": False}])
def test_no_network_sees_past_the_margin_or_passes_on_missing_data(values):
    network = build(architecture(**values)).eval()
    image = np.random.default_rng(0).random((5, 13, 205), np.float32)
    before = probabilities(network, image)
    image[:, :, 80 + inference.MARGIN :] = np.nan
    after = probabilities(network, image)
    assert after.shape == (13, 205) and np.isfinite(after).all() and (after != before).any()
    np.testing.assert_array_equal(after[:, :80], before[:, :80])


@pytest.mark.parametrize("ndvi", [True, False])
def test_imagenet_blocks_come_from_a_folder(tmp_path, ndvi):
    from torchvision.models import resnet18

    given = {name: value for name, value in resnet18().state_dict().items() if not name.startswith("layer4")}
    save_file(given, tmp_path / "model.safetensors")
    network = build(architecture(width=64, ndvi=ndvi))
    start_from_imagenet(network, str(tmp_path))
    assert torch.equal(network.conv1.weight[:, :3], given["conv1.weight"])
    assert torch.equal(network.layer2[1].conv2.weight, given["layer2.1.conv2.weight"])
    save_file({"conv1.weight": given["conv1.weight"]}, tmp_path / "model.safetensors")
    with pytest.raises(ModelError, match="not the weights of a ResNet-18"):
        start_from_imagenet(network, str(tmp_path))


def test_it_learns_the_trees_and_finds_the_same_in_any_blocks(demo_layers, demo_truth, folder, monkeypatch):
    model = inference.load_model(folder, 0.3, STILL)
    trees = inference.detect(demo_layers, Treetop(), model)
    assert model.card.layers == ["red", "nir", "height"]
    assert evaluate(trees, demo_truth, settings=Evaluation(match="crown", bootstrap=0)).metrics["f1"] > 0.7
    assert shapely.contains_xy(trees.polygons, trees.x, trees.y).all()
    monkeypatch.setattr(inference, "BLOCK", 96)
    np.testing.assert_array_equal(inference.detect(demo_layers, Treetop(), model).tree_id, trees.tree_id)
    assert not len(inference.detect(Layers(demo_layers.grid), Treetop(), model))


def test_a_stored_model_goes_on_with_its_false_tops_and_with_labels(demo_layers, demo_truth, pseudo, folder, tmp_path):
    labelled = cut_sample(demo_layers, demo_layers.grid.bounds, Labels.of(demo_truth), 0.3)
    halved = replace(pseudo, boxes=pseudo.boxes[::2], trust=pseudo.trust[::2])  # the other half become false tops
    settings = Treetop(steps=2, rounds=1, network="unet", min_height=15)
    train_model(TreetopTrainer(TrainingSet(tmp_path, folder, [halved], [labelled], [(1, 2, 3, 4)]), settings))
    card = read_card(tmp_path, "treetop")
    assert set(card.history) == {"pseudo-labels", "re-learning 1", "labels"}
    assert card.architecture["network"] == "fcn" and card.labelled_ground == [(1, 2, 3, 4)]


def test_the_held_back_loss_does_not_undo_a_round(pseudo, folder, tmp_path, monkeypatch):
    losses = itertools.count()  # each check is worse than the one before
    monkeypatch.setattr(training, "whole_loss", lambda *_: next(losses))
    samples = [replace(pseudo, boxes=pseudo.boxes[::2], trust=pseudo.trust[::2], group=np.array(n)) for n in range(3)]
    for rounds in (0, 1):
        settings = Treetop(steps=2, rounds=rounds, min_height=15)
        train_model(TreetopTrainer(TrainingSet(tmp_path / str(rounds), folder, samples), settings))
    before, after = (load_network(tmp_path / rounds)[0].conv1.weight for rounds in "01")
    assert not torch.equal(before, after)


def test_without_infrared_it_reads_rgb_and_validates_on_held_back_ground(tmp_path):
    sample = grove([[16, 16, 25, 25]])
    sample.values[3] = np.nan
    samples = [replace(sample, group=np.array(group)) for group in range(3)]
    train_model(TreetopTrainer(TrainingSet(tmp_path, None, samples), Treetop(steps=3, patch=16, batch=2)))
    card = read_card(tmp_path, "treetop")
    assert card.layers == ["red", "green", "blue", "height"]
    assert all(entry["score"] < 0 for entry in card.history["pseudo-labels"])


def test_a_damaged_architecture_is_named(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    card = json.loads((tmp_path / "treetop.json").read_text())
    card["architecture"]["width"] = 10**6
    (tmp_path / "treetop.json").write_text(json.dumps(card))
    with pytest.raises(ModelError, match=r"treetop\.json: it is damaged.*width"):
        load_network(tmp_path)


def test_what_cannot_work_is_refused_before_any_job(small_demo, folder, tmp_path):
    lidar, imagery = str(small_demo / "lidar" / "*.laz"), str(small_demo / "imagery" / "*.tif")
    for values, message in [
        ({"inputs": {"lidar": lidar}}, "needs imagery"),
        ({"inputs": {"imagery": imagery}}, "needs height"),
        ({"data": small_demo, "bands": "red,green,blue,skip", "model": folder}, "reads nir"),
        ({"data": small_demo, "treetop": {"imagenet": str(tmp_path)}}, "model.safetensors"),
        ({"data": small_demo, "treetop": {"imagenet": "download", "network": "unet"}}, "fit only"),
    ]:
        with pytest.raises(ConfigError, match=message):
            make_plan({"results": tmp_path / "out", "detector": "treetop", **values})


def test_the_workflow_labels_trains_and_detects(small_demo, demo_truth, tmp_path):
    survey, results = tmp_path / "survey", tmp_path / "out"
    (survey / "lidar").mkdir(parents=True)
    shutil.copy(small_demo / "lidar" / "demo_ne.laz", survey / "lidar")
    shutil.copytree(small_demo / "imagery", survey / "imagery")
    quick = "treetop.steps=60", "treetop.patch=32", "treetop.batch=8", "treetop.rate=0.006"
    jobs = run(survey, results, "--detector", "treetop", "--tile-size", 1300, "--filter", "off", "--config", *quick)
    assert {"pseudo_labels", "train", "predict"} <= set(jobs)
    trees = read_trees(results)
    distance, _ = KDTree(demo_truth.trees.centroid.get_coordinates()).query(trees.get_coordinates())
    assert set(trees.detector) == {"treetop"} and len(trees) > 5 and np.median(distance) < 2
