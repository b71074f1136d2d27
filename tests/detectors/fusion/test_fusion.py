from dataclasses import replace

import numpy as np
import pytest
import shapely
from crownflow.detectors.fusion.decoding import find_boxes
from crownflow.detectors.fusion.inference import detect, load_model
from crownflow.detectors.fusion.loss import targets
from crownflow.detectors.fusion.tuning import GeneralTrainer

from crownflow.detectors.fusion.pseudo_labels import draw_labels
from crownflow.detectors.fusion.settings import Fusion
from crownflow.evaluation.scoring import evaluate
from crownflow.evaluation.settings import Evaluation
from crownflow.geometry.boxes import best_partners
from crownflow.layers.store import Layers
from crownflow.learning.label_files import read_labels, write_labels
from crownflow.learning.model import SHIPPED, weights_path
from crownflow.learning.stages import TrainingSet, train_model


@pytest.fixture(scope="module")
def model():
    return load_model(SHIPPED, 0.2, (0, 0))


def test_decoding_the_targets_gives_the_labels_back():
    boxes = np.array([[4, 6, 24, 30], [30, 30, 61, 55], [41, 4, 51, 14]], np.float32)
    planes = targets(boxes, np.ones((3, 2)), np.ones((32, 32), bool), np.zeros((32, 32)))
    found, _ = find_boxes(planes)
    np.testing.assert_allclose(found[np.argsort(found[:, 0])], boxes, atol=0.01)


@pytest.mark.parametrize(("has", "floor"), [("both", 0.8), ("image", 0.6), ("height", 0.7), ("half an image", 0.7)])
def test_the_shipped_weights_use_whatever_exists(demo_layers, demo_truth, model, has, floor):
    (image,) = demo_layers.images(demo_layers.grid.bounds)
    half = replace(image, bounds=image.bounds._replace(right=image.bounds.left + 40))
    sources = {"height": [], "half an image": [half]}.get(has, [image])
    arrays = {} if has == "image" else dict(demo_layers.arrays)
    trees = detect(Layers(demo_layers.grid, arrays, sources=sources, frame=demo_layers.frame), Fusion(), model)
    crowns = trees.polygons
    assert evaluate(trees, demo_truth, settings=Evaluation(bootstrap=0)).metrics["f1"] > floor
    assert shapely.is_valid(crowns).all() and shapely.contains_xy(crowns, trees.x, trees.y).all()
    assert shapely.union_all(crowns).area > 0.99 * shapely.area(crowns).sum()
    assert np.isnan(trees.height).all() if has == "image" else (trees.height > 1).all()


@pytest.mark.parametrize("with_network", [False, True])
def test_confident_pseudo_labels_are_the_right_ones(demo_layers, demo_truth, model, tmp_path, with_network):
    labels = draw_labels(demo_layers, demo_layers.grid.bounds, Fusion(), (0, 0), model if with_network else None)
    write_labels(tmp_path / "labels.gpkg", [labels], demo_layers.frame)
    assert (tmp_path / "labels.gpkg").read_bytes()[60:64] == (10300).to_bytes(4)  # older QGIS warns of GeoPackage 1.4
    labels = read_labels(tmp_path / "labels.gpkg", demo_layers.frame)
    right = best_partners(shapely.bounds(labels.shapes), demo_truth.trees.bounds.to_numpy())[0] > 0.4
    sure = labels.confidence >= 0.5
    assert sure.sum() > 40 and right[sure].mean() > 0.85


def test_a_treeless_survey_keeps_the_starting_model(tmp_path):
    train_model(GeneralTrainer(TrainingSet(tmp_path, SHIPPED), Fusion()))
    assert weights_path(tmp_path, "fusion").read_bytes() == weights_path(SHIPPED, "fusion").read_bytes()


def test_of_two_equal_peaks_the_larger_crown_scores_higher():
    boxes = np.array([[3, 3, 15, 15], [21, 21, 61, 61]], np.float32)
    planes = targets(boxes, np.ones((2, 2)), np.ones((32, 32), bool), np.zeros((32, 32)))
    planes[0] *= 0.3
    found, scores = find_boxes(planes)
    small, large = scores[np.argsort(found[:, 0])]
    assert 0 < small < 0.3 < large < 1


def test_the_canopy_comes_from_the_heights_and_else_from_the_image(demo_layers, model):
    with_heights = Layers(demo_layers.grid, dict(demo_layers.arrays), {}, demo_layers.sources, demo_layers.frame)
    without = Layers(demo_layers.grid, {}, {}, demo_layers.sources, demo_layers.frame)
    for layers in (with_heights, without):
        detect(layers, Fusion(), model)
    by_laser, by_image = demo_layers["chm"] > 0, without["canopy"] == 1
    np.testing.assert_array_equal(with_heights["canopy"] == 1, by_laser)
    assert (by_laser & by_image).sum() / (by_laser | by_image).sum() > 0.7


def test_the_best_quality_finds_the_same_trees_in_any_tiles(demo_layers, demo_truth, encoder):
    model, bounds = load_model(SHIPPED, 0.2, (0, 0)), demo_layers.grid.bounds
    part = bounds._replace(right=bounds.left + 23, top=bounds.bottom + 31)
    whole, tile = (
        detect(
            Layers(demo_layers.grid, {}, {}, demo_layers.sources, demo_layers.frame, core),
            Fusion(encoder=str(encoder)),
            model,
        )
        for core in (bounds, part)
    )
    assert evaluate(whole, demo_truth, settings=Evaluation(bootstrap=0)).metrics["f1"] > 0.7
    whole, tile = (trees[part.holds(trees.x, trees.y)] for trees in (whole, tile))
    assert len(whole) == len(tile) > 2
    np.testing.assert_allclose(np.sort(tile.x), np.sort(whole.x), atol=0.05, rtol=0)
