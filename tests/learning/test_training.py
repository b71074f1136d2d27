import json
from pathlib import Path

import numpy as np
import pytest
import shapely
import torch
from torch import nn

from crownflow.errors import ModelError
from crownflow.geometry.alignment import Fit, survey_shift
from crownflow.geometry.boxes import suppress
from crownflow.geometry.grid import Bounds, Grid
from crownflow.learning.labels import Labels, cut_sample
from crownflow.learning.model import ModelCard, read_card
from crownflow.learning.networks import loop
from crownflow.learning.networks.blocks import load_weights, save_model
from crownflow.learning.networks.crops import Variation, random_crop
from crownflow.learning.networks.loop import Schedule, train
from crownflow.learning.samples import (
    Sample,
    load_samples,
    map_boxes,
    pixel_boxes,
    save_samples,
    split_by_plot,
    stack,
    streamed,
)
from crownflow.learning.validation import Predictions, calibrated


def tiny_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.Dropout(0.1), nn.Conv2d(4, 1, 1))


def tiny_loss(network, rng, device):
    x = torch.tensor(rng.normal(size=(4, 2, 6, 6)), dtype=torch.float32)
    return ((network(x)[:, 0] - x[:, 0] + x[:, 1]) ** 2).mean()


def test_a_killed_training_resumes_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "CHECKPOINT_SECONDS", 0)
    schedule, checkpoint, calls = Schedule(60, 3e-2), tmp_path / "state.safetensors", []
    unbroken, resumed = tiny_network(), tiny_network()
    history = train(unbroken, tiny_loss, schedule)

    def dying_once(*arguments):
        calls.append(1)
        if len(calls) == 25:
            raise KeyboardInterrupt
        return tiny_loss(*arguments)

    with pytest.raises(KeyboardInterrupt):
        train(tiny_network(), dying_once, schedule, checkpoint=checkpoint)
    assert train(resumed, dying_once, schedule, checkpoint=checkpoint) == history
    assert len(calls) == 61 and history[-1]["loss"] < 0.3 * history[0]["loss"]
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_training_that_only_harms_stops_early_and_changes_nothing():
    network, scores = tiny_network(), iter([0.9, 0.5, 0.4, 0.3])
    history = train(network, tiny_loss, Schedule(100, 1e-2, patience=3), validate=lambda _: next(scores))
    assert history[-1]["step"] == 30
    torch.testing.assert_close(network.state_dict(), tiny_network().state_dict())


def square_sample(group=0):
    values = np.zeros((5, 90, 120), np.float16)
    values[:, 30:50, 40:76] = 0.8
    box, trust = np.array([[40, 30, 76, 50]], np.float32), np.ones((1, 2), np.float32)
    return Sample(values, np.ones((90, 120), bool), values[0], box, trust, np.array([0, 0, 24, 18.0]), np.array(group))


@pytest.mark.parametrize("seed", range(20))
def test_boxes_follow_the_pixels_through_every_variation(seed):
    crop = random_crop(square_sample(), 64, np.random.default_rng(seed), Variation(colour=0, height=0, drop=0))
    rows, cols = np.nonzero(crop.values[0].numpy() > 0.4)
    if len(crop.boxes):
        np.testing.assert_allclose(crop.boxes[0], [cols.min(), rows.min(), cols.max() + 1, rows.max() + 1], atol=1)
    else:
        assert crop.supervised[rows, cols].sum() <= 0.2 * len(rows)


def test_a_plot_is_held_back_whole():
    training, held = split_by_plot([square_sample(number // 3) for number in range(30)], 0.2, 0)
    assert len(held) == 6 and not {int(s.group) for s in held} & {int(s.group) for s in training}


def test_suppression_agrees_with_torchvision():
    from torchvision.ops import nms

    rng = np.random.default_rng(0)
    corners = rng.uniform(0, 60, (300, 2))
    boxes, scores = np.hstack([corners, corners + rng.uniform(3, 12, (300, 2))]), rng.random(300)
    assert set(np.flatnonzero(suppress(boxes, scores, 0.3))) == set(
        nms(torch.tensor(boxes), torch.tensor(scores), 0.3).tolist()
    )


def test_calibration_recovers_the_true_probabilities():
    rng = np.random.default_rng(0)
    scores = rng.uniform(0.05, 0.95, 20_000)
    found = Predictions(scores, rng.random(len(scores)) < calibrated(scores, (2, 1)), 15_000)
    assert found.calibration((1, 0)) == pytest.approx((2, 1), abs=0.1)


def test_boxes_return_from_pixels_to_the_map():
    grid, boxes = Grid(2_000_000, -25_000_000, 50, 50, 0.2), np.array([[400_001, 4_999_993, 400_004, 4_999_999.0]])
    np.testing.assert_allclose(pixel_boxes(boxes, grid), [[5, 5, 20, 35]], atol=1e-4)
    np.testing.assert_allclose(map_boxes(pixel_boxes(boxes, grid), grid), boxes, rtol=0, atol=1e-4)


@pytest.mark.parametrize("shift", [(0, 0), (2, -1.25), (-0.75, 1.5)])
def test_a_known_shift_is_measured(demo_layers, shift):
    values = stack(demo_layers, Grid.covering(demo_layers.grid.bounds, 0.25), (-shift[0], -shift[1]))
    assert survey_shift([Fit.of(values, 0.25)])["applied_m"] == pytest.approx(shift, abs=0.3)


def test_the_heights_of_a_small_plot_are_not_moved_onto_its_shadows():
    y, x = np.indices((160, 160)) * 0.25
    tops = np.random.default_rng(0).uniform(0, 40, (30, 2, 1, 1))
    heights = (15 - 3 * np.hypot(x - tops[:, 0], y - tops[:, 1]) ** 2).max(axis=0).clip(0)
    photo = np.where(np.roll(heights, -14, axis=1) > 0, 0.1, 0.5)  # crowns as bright as the ground, shadows 3.5 m west
    found = survey_shift([Fit.of(np.stack([photo, heights]), 0.25)])
    assert found["measured_m"] == pytest.approx((-3.5, 0), abs=0.3) and found["applied_m"] == (0, 0)


def test_only_plots_are_supervised_and_doubts_are_left_out(demo_layers):
    left, bottom = demo_layers.grid.bounds[:2]
    sure, unsure, plot = (
        shapely.box(left + a, bottom + a, left + b, bottom + b) for a, b in [(2, 6), (10, 16), (0, 20)]
    )
    labels = Labels(np.array([sure, unsure]), np.array([1, 0.2]), np.array([plot]), np.empty(0, object))
    sample = cut_sample(demo_layers, Bounds(left, bottom, left + 40, bottom + 40), labels, 0.2)
    assert sample.supervised.sum() * 0.04 == pytest.approx(400 - np.pi * 9, rel=0.02)
    np.testing.assert_allclose(sample.boxes, [[10, 170, 30, 190]], atol=1e-3)


def test_damaged_and_later_models_are_refused(tmp_path):
    save_model(tmp_path, tiny_network(), ModelCard(method="fusion", layers=["red"], pixels_m=[0.2]))
    with pytest.raises(ModelError, match="are not those of fusion"):
        load_weights(tmp_path, nn.Linear(2, 2), "fusion")
    stored = json.loads((tmp_path / "fusion.json").read_text())
    for change, message in [({"format_version": 99}, "Upgrade Crownflow"), ({"pixels_m": [0]}, "damaged")]:
        (tmp_path / "fusion.json").write_text(json.dumps(stored | change))
        with pytest.raises(ModelError, match=message):
            read_card(tmp_path, "fusion")


def test_samples_are_read_in_the_memory_of_one(tmp_path):
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    pixels, none = np.ones((1000, 1000), bool), np.empty((0, 4))
    sample = Sample(np.ones((5, 1000, 1000), np.float16), pixels, pixels, none, none, np.zeros(4), np.array(0))
    save_samples(tmp_path / "a.npz", (sample for _ in range(20)))
    before = resident()
    grown = [resident() - before for each in streamed(load_samples([tmp_path / "a.npz"])) if each.values.max() == 1]
    assert len(grown) == 20 and max(grown) < 5 * sample.values.nbytes


def test_a_plain_schedule_keeps_its_rate_and_ends_with_the_last_weights():
    network = torch.nn.Linear(1, 1, bias=False)
    start = network.weight.item()
    train(network, lambda net, *_: net.weight.sum(), Schedule(50, 0.01, plain=True), report=str)
    assert network.weight.item() == pytest.approx(start - 0.5, abs=1e-3)  # Adam moves by its rate
