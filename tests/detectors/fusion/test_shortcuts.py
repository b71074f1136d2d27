"""What makes prediction quicker must not change its trees, or only as far as rounding does."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from crownflow.detectors.fusion.network import halved
from torch import nn

from crownflow.detectors.fusion import inference, int8, tokens
from crownflow.detectors.fusion.encoder import Encoder, encode, load_encoder
from crownflow.detectors.fusion.settings import Fusion
from crownflow.geometry.grid import Bounds
from crownflow.learning.model import SHIPPED
from crownflow.learning.networks.device import CPU, share_among_threads

with_int8 = pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"), reason="this processor stays with float32"
)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@with_int8
def test_this_torch_still_has_the_int8_operators():
    assert int8.int8_works()


def test_without_those_operators_the_encoder_stays_exact(monkeypatch):
    monkeypatch.setattr(torch.ops, "onednn", object())
    monkeypatch.setattr(int8, "load_encoder", lambda path: Encoder())
    assert all(type(layer.fc1) is nn.Linear for layer in int8.predicting_encoder("any", "auto", CPU).layers)


@with_int8
@pytest.mark.parametrize("seed", range(3))
def test_a_product_in_int8_is_near_the_exact_one_and_each_token_ignores_the_others(seed):
    torch.manual_seed(seed)
    exact = nn.Linear(96, 40).requires_grad_(False)
    x = torch.randn(1, 30, 96) * torch.logspace(-1, 3, 30)[:, None]
    x[0, 7] = 0
    rounded = int8.Int8Linear(exact)
    assert ((rounded(x) - exact(x)).norm(dim=2) < 0.02 * exact(x).norm(dim=2)).all()
    assert torch.equal(rounded(x)[:, :5], rounded(x[:, :5]))


@with_int8
def test_the_real_encoder_in_int8_stays_close(encoder, demo_layers):
    colours = torch.from_numpy(demo_layers.colours(demo_layers.grid)[:3, :96, :96])
    exact = encode(load_encoder(encoder), colours)
    assert 0 < (encode(int8.predicting_encoder(encoder, "auto", CPU), colours) - exact).std() < 0.1 * exact.std()
    assert torch.equal(encode(int8.predicting_encoder(encoder, "float32", CPU), colours), exact)


def test_halving_is_torchs_pooling():
    values = torch.rand(2, 3, 8, 12)
    values[0, 0, 1, 1] = np.nan
    torch.testing.assert_close(halved(values), nn.functional.avg_pool2d(values, 2), equal_nan=True)


def test_threads_work_side_by_side_within_the_jobs_share(threads):
    threads(2)
    both = threading.Barrier(2, timeout=60)

    def work(item, piece):
        both.wait()
        return item + piece, torch.get_num_threads()

    assert share_among_threads([1, 2, 3, 4], lambda item: 10 * item, work, CPU) == [(n * 11, 1) for n in (1, 2, 3, 4)]
    assert torch.get_num_threads() == 2


def test_an_error_in_a_thread_reaches_the_job(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        share_among_threads([1, 0, 2], lambda item: item, lambda item, piece: 1 / piece, CPU)


def test_the_number_of_threads_changes_no_tree(demo_layers, threads, monkeypatch):
    monkeypatch.setattr(inference._General, "block", 256)
    west, south, _, _ = demo_layers.grid.bounds
    model, found = inference.load_model(SHIPPED, 0.2, (0, 0)), []
    for count in (1, 2):
        threads(count)
        layers = demo_layers.around(Bounds(west, south, west + 70, south + 70), 0)
        found.append((inference.detect(layers, Fusion(), model).boxes, layers["canopy"]))
    assert len(found[0][0]) > 5
    for one, two in zip(*found):
        np.testing.assert_allclose(one, two, rtol=0, atol=1e-3)


def test_bare_ground_is_not_encoded_and_the_trees_beside_it_stay(encoder, demo_layers, monkeypatch):
    heights, wide = demo_layers["nhm"].copy(), demo_layers.grid.pad(100)
    heights[:, demo_layers.grid.pixels(25) :] = 0
    layers = replace(demo_layers, grid=wide, arrays={"nhm": np.pad(heights, 100)}, files={})
    model, windows, found = inference.load_model(SHIPPED, 0.2, (0, 0)), [], []
    model.estimator.encoder = load_encoder(encoder)
    model.estimator.encoder.register_forward_hook(lambda *_: windows.append(len(found)))
    for reach in (tokens.REACH, 100):
        monkeypatch.setattr(tokens, "REACH", reach)
        found.append(inference.detect(layers, Fusion(encoder=str(encoder), views=1), model))
    assert windows.count(0) < windows.count(1) and len(found[0]) > 2
    np.testing.assert_allclose(found[0].boxes, found[1].boxes, rtol=0, atol=0.01)


def test_ground_with_saplings_alone_is_not_skipped_where_they_are_wanted(demo_layers):
    west, south, _, _ = demo_layers.grid.bounds
    near = demo_layers.around(Bounds(west, south, west + 40, south + 40), 0)
    layers = replace(near, arrays={"nhm": near["nhm"].clip(max=0.9)})
    model = inference.load_model(SHIPPED, 0.2, (0, 0))
    assert not len(inference.detect(layers, Fusion(threshold=0.1), model))
    assert len(inference.detect(layers, Fusion(threshold=0.1, min_height=0.5), model))
