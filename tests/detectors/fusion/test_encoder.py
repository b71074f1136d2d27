import huggingface_hub
import numpy as np
import pytest
import torch
from crownflow.detectors.fusion.tokens import map_tokens

from crownflow.detectors.fusion import DETECTOR, download
from crownflow.detectors.fusion.encoder import FEATURES, Encoder, encode, load_encoder
from crownflow.detectors.fusion.networks import Networks
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.fusion.training import blank_card
from crownflow.errors import CrownflowError, ModelError, SurveyWarning
from crownflow.geometry.grid import Grid
from crownflow.learning.networks.blocks import save_model
from crownflow.plan.start import make_plan

# The last layer of transformers' Dinov2Model for the image below, normalised: four features of two tokens.
PUBLISHED = [[-0.2225, 0.015, 0.6621, -1.4026], [0.0684, 0.1126, 0.6885, -1.5812]]


def test_our_encoder_gives_what_the_publishers_code_gives(encoder):
    image = torch.sin(torch.arange(3 * 56 * 84) * 0.37).view(1, 3, 56, 84)
    tokens = load_encoder(encoder, taps=(12,))(image)[0]
    np.testing.assert_allclose(tokens[[0, 3], [1, 4], :4], PUBLISHED, atol=2e-3)


def test_a_token_does_not_depend_on_the_tile_that_reads_it():
    def read(grid):
        x, y = grid.xy(np.arange(grid.height)[:, None], np.arange(grid.width))
        colours = np.stack([np.sin(x * y), np.cos(x + 0 * y), np.sin(3 * y + 0 * x)]).astype(np.float32)
        return np.where((x > 24) & (x < 40) & (y < -20) & (y > -36), colours, np.nan)  # in four windows

    torch.manual_seed(0)
    networks = Networks()
    networks.encoder = Encoder()
    large, small = Grid(10, 8, 20, 20, 1.6), Grid(17, 14, 6, 4, 1.6)
    first, second = (
        map_tokens(networks, read, grid, whole=False, is_bare=lambda bounds: False).within(small.bounds)
        for grid in (large, small)
    )
    assert first.abs().min() > 0
    assert torch.equal(first, second)


def test_a_gpu_takes_windows_in_batches_that_fit_and_gives_the_same_tokens(monkeypatch):
    class Small(Encoder):
        def forward(self, images):
            batches.append(len(images))
            if len(images) > 5:
                raise torch.OutOfMemoryError
            return super().forward(images)

    torch.manual_seed(0)
    batches, network, colours = [], Small(), torch.rand(3, 7 * 16, 9 * 16)
    one_by_one = encode(network, colours, window=2)
    assert batches == [1] * 20
    monkeypatch.setattr("crownflow.detectors.fusion.encoder.CPU", None)
    torch.testing.assert_close(encode(network, colours, window=2), one_by_one, atol=1e-4, rtol=0)
    assert batches[-6:] == [12, 6, 3, 3, 3, 3]


def test_the_download_is_announced_pinned_and_checked(tmp_path, monkeypatch):
    asked, said = [], []

    def fake_hub(repository, name, revision):
        asked.append((repository, len(revision)))
        (tmp_path / name).write_bytes(b"other weights")
        return tmp_path / name

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", fake_hub)
    with pytest.raises(ModelError, match=r"model\.safetensors: it is damaged"):
        download.download_encoder(said.append)
    assert asked == [("facebook/dinov2-small", 40)]
    assert "huggingface.co" in said[0]


def test_without_a_network_the_run_goes_on_with_a_warning():
    with pytest.warns(SurveyWarning, match="could not be downloaded.*quality=fast"):
        assert DETECTOR.fetch(Fusion(), print) == {}


def test_a_folder_serves_in_place_of_the_download(encoder):
    assert DETECTOR.fetch(Fusion(encoder=str(encoder.parent)), print) == {"encoder": str(encoder)}


def test_a_folder_without_the_encoder_is_refused_before_any_job(small_demo, tmp_path):
    values = {"data": small_demo, "results": tmp_path / "out", "fusion": {"encoder": tmp_path}}
    with pytest.raises(CrownflowError, match=r"model\.safetensors: no such file"):
        make_plan(values)
    assert not make_plan(values | {"quality": "fast"}).models.recipe("fusion").fetches


def test_heights_alone_fetch_nothing(small_demo, tmp_path):
    plan = make_plan({"inputs": {"lidar": small_demo / "lidar"}, "results": tmp_path})
    assert plan.detector == "fusion" and not plan.models.recipe("fusion").fetches


def test_stored_heads_come_back_and_each_reads_its_own_part_of_the_tokens(tmp_path):
    torch.manual_seed(0)
    save_model(tmp_path, Networks(more_heads=2), blank_card([0.2]))
    networks, values, tokens = Networks.load(tmp_path), torch.rand(1, 5, 32, 32), torch.randn(1, 4, 4, FEATURES)
    first, second, third = (head(values, head.project(tokens)) for head in networks.heads)
    assert not torch.allclose(first, second, atol=1e-3)
    torch.testing.assert_close(networks.mean_of_heads(values, networks.project(tokens)), (first + second + third) / 3)
