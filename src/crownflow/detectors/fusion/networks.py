"""The networks of a general model, stored together in one file."""

from pathlib import Path

import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from crownflow.detectors.fusion.encoder import Encoder
from crownflow.detectors.fusion.head import PROJECTED, Head, head_inputs
from crownflow.detectors.fusion.height_network import HeightNetwork
from crownflow.detectors.fusion.network import FusionNetwork
from crownflow.training.networks.device import pick_device
from crownflow.training.networks.weights import load_weights, stored_names


class Networks(nn.Module):
    def __init__(self, more_heads: int = 0) -> None:
        super().__init__()
        self.head, self.compact, self.height = Head(), FusionNetwork(), HeightNetwork()
        # Heads from other seeds err in other places. They share the encoder, which costs most.
        self.more_heads = nn.ModuleList(Head() for _ in range(more_heads))
        self.encoder: Encoder | None = None  # never stored; without it, `compact` reads the imagery

    @property
    def device(self) -> torch.device:
        return self.head.project.weight.device

    @property
    def heads(self) -> list[Head]:
        return [module for module in (self.head, *self.more_heads) if isinstance(module, Head)]

    def project(self, tokens: torch.Tensor) -> torch.Tensor:
        """What each head needs of the tokens, side by side."""
        return torch.cat([head.project(tokens) for head in self.heads], -1)

    def mean_of_heads(self, values: torch.Tensor, projected: torch.Tensor) -> torch.Tensor:
        inputs, own_parts = head_inputs(values), projected.split(PROJECTED, -1)
        return torch.stack([head.draw(inputs, part.float()) for head, part in zip(self.heads, own_parts)]).mean(dim=0)

    @classmethod
    def load(cls, folder: Path) -> "Networks":
        numbers = {name.split(".")[1] for name in stored_names(folder, "fusion") if name.startswith("more_heads.")}
        networks = cls(len(numbers)).eval()
        load_weights(folder, networks, "fusion")
        return networks


def _fold_norms(module: nn.Module) -> None:
    """Merges each batch normalisation into the convolution that was declared just before it."""
    children = list(module.named_children())
    for (name, conv), (norm_name, norm) in zip(children, children[1:]):  # noqa: RUF007
        if isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
            setattr(module, name, fuse_conv_bn_eval(conv, norm))
            setattr(module, norm_name, nn.Identity())
    for child in module.children():
        _fold_norms(child)


def prepare_to_predict(network: nn.Module) -> None:
    """It cannot be trained or stored afterwards."""
    _fold_norms(network.eval())
    network.to(pick_device(), memory_format=torch.channels_last)  # type: ignore[call-overload]
