"""The paper's network: two 5 × 5 convolutions, each with pooling, and two fully connected layers."""

from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from crownflow.errors import ModelError
from crownflow.learning.model import ModelCard, read_card
from crownflow.learning.networks.blocks import load_weights
from crownflow.learning.networks.device import in_batches, pick_device
from crownflow.postprocess.roof_filter.patches import METHOD, PIXEL, REACH

CHANNELS = ("height", "relief", "roughness", "split", "returns")
CHUNK = 256  # patches at a time
SMOOTH_MARGIN = 0.2  # of a logit; a second chance would else let more sheds pass


def _roughness(height: torch.Tensor) -> torch.Tensor:
    """The second smallest bend of four directions: next to nothing on a plane, and small along ridges and eaves."""
    z = functional.pad(height[:, None], (1, 1, 1, 1), mode="replicate")[:, 0]
    sides = (
        z[:, 1:-1, :-2] + z[:, 1:-1, 2:],
        z[:, :-2, 1:-1] + z[:, 2:, 1:-1],
        z[:, :-2, :-2] + z[:, 2:, 2:],
        z[:, :-2, 2:] + z[:, 2:, :-2],
    )
    a, b, c, d = ((pair - 2 * height).abs() for pair in sides)
    return torch.minimum(torch.maximum(a.minimum(b), c.minimum(d)), torch.minimum(a.maximum(b), c.maximum(d)))


def channels_of(patches: torch.Tensor) -> dict[str, torch.Tensor]:
    height, share = patches[:, 0, :-1, :-1].float().nan_to_num().clamp(min=0), patches[:, 1, :-1, :-1].float()
    relief = height - height[:, REACH, REACH, None, None]
    return {
        "height": (1 + height).log() - 1.5,
        "relief": 2 * relief / (2 + relief.abs()),
        "roughness": (0.04 + _roughness(height)).log() / 1.5 + 1,
        "split": (2 * share - 1).nan_to_num(),
        "returns": share.isfinite().float(),
    }


def _layers(channels: int) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(channels, 16, 5, bias=False), nn.MaxPool2d(2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 5, bias=False), nn.MaxPool2d(2), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 5 * 5, 64), nn.ReLU(), nn.Linear(64, 1)),
    )


class Network(nn.Module):
    """From patches to the logit of being a tree.

    With `smooth`, a second set of layers that knows smooth crowns judges the patches without returns too, and the
    higher logit counts.
    """

    def __init__(self, channels: tuple[str, ...] = CHANNELS, *, smooth: bool = False) -> None:
        super().__init__()
        self.channels = channels
        self.layers = _layers(len(channels))
        self.smooth_layers = _layers(len(channels)) if smooth else None

    def forward(self, patches: torch.Tensor) -> torch.Tensor:
        made = channels_of(patches)
        stacked = torch.stack([made[name] for name in self.channels], dim=-1).permute(0, 3, 1, 2)
        logits = self.layers(stacked)[:, 0].float()
        bare = made["returns"][:, REACH, REACH] == 0
        if self.smooth_layers is None or not bare.any():
            return logits
        second = self.smooth_layers(stacked[bare])[:, 0].float() - SMOOTH_MARGIN
        return logits.masked_scatter(bare, logits[bare].maximum(second))

    def card(self, origin: list[str], history: dict[str, list[dict[str, float]]]) -> ModelCard:
        return ModelCard(
            method=METHOD,
            layers=list(self.channels),
            pixels_m=[PIXEL],
            threshold=0.5,
            architecture={"smooth": True} if self.smooth_layers else {},
            origin=origin,
            history=history,
        )


def load_network(folder: Path) -> Network:
    card = read_card(folder, METHOD)
    channels = tuple(card.layers)
    if not channels or not set(channels) <= set(CHANNELS):
        raise ModelError(f"{folder / METHOD}.json: it names unknown channels. Copy the model folder again.")
    network = Network(channels, smooth=bool(card.architecture.get("smooth")))
    load_weights(folder, network, METHOD)
    return network.to(pick_device()).eval()


@torch.no_grad()
def tree_probability(network: nn.Module, patches: np.ndarray) -> np.ndarray:
    """Averaged over a patch's four turns."""
    device = next(network.parameters()).device

    def mean_logits(rows: list[int]) -> np.ndarray:
        chunk = torch.from_numpy(patches[rows]).to(device)
        return torch.stack([network(chunk.rot90(turn, (2, 3))) for turn in range(4)]).mean(dim=0).cpu().numpy()

    logits = np.fromiter(in_batches(mean_logits, range(len(patches)), CHUNK), np.float32)
    return torch.from_numpy(logits).sigmoid().numpy().astype(np.float64).round(3)
