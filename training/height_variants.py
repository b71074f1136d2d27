"""Other recipes for the height network, scored on the plots that fold-0 did not see.

python training/height_variants.py DATA WORK [VARIANT ...]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from public_pools import height_pools
from splits import SPLITS
from torch import nn
from train_fusion import CALIBRATION, HEIGHT, HEIGHT_OFFSET, fit, train_networks
from try_networks import THRESHOLDS, WITH_HEIGHTS, crowns_in, f1_line, heights_only, plots_of

from crownflow.detectors.fusion.architecture import HEIGHT_PIXEL
from crownflow.detectors.fusion.batches import height_loss
from crownflow.detectors.fusion.network import HEAT
from crownflow.detectors.fusion.networks import Networks
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.fusion.training import blank_card
from crownflow.training.model import Model

# Steps after the usual ones, and the generated stands' share in them.
MORE_TRAINING = {"longer": (1200, 0.5), "mostly-real": (600, 0.1)}
VARIANTS = ("usual", "two-views", *MORE_TRAINING)


class TwoViews(nn.Module):
    """The second is turned by half a circle, which swaps a box's opposite sides."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, heights: torch.Tensor) -> torch.Tensor:
        turned = self.network(heights.flip(2, 3)).flip(2, 3)[:, [0, 3, 4, 1, 2, 5, 6]]
        return (self.network(heights) + turned) / 2


def networks_of(variant: str, data: Path, work: Path) -> Networks:
    networks = train_networks("fold-0", data, work, ["height"]).eval()
    if variant in MORE_TRAINING:
        steps, stands = MORE_TRAINING[variant]
        loss = height_loss(height_pools(SPLITS["fold-0"], data, work, stands))
        path = work / "networks" / f"height-{variant}.safetensors"
        fit(networks.height, path, lambda: loss, replace(HEIGHT, steps=steps, seed=1))
    networks.height.out.bias.data[HEAT] += HEIGHT_OFFSET
    if variant == "two-views":
        networks.height = TwoViews(networks.height)
    return networks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("variants", nargs="*", default=VARIANTS)
    options = parser.parse_args()
    plots = {group: heights_only(plots_of(group, options.data)) for group in WITH_HEIGHTS}
    card, settings = blank_card([0.2]).changed(calibration=CALIBRATION), Fusion(threshold=THRESHOLDS[0])
    for variant in options.variants:
        model = Model(networks_of(variant, options.data, options.work), card, HEIGHT_PIXEL, (0.0, 0.0))
        print(f"{variant:13}", *(f"{threshold:.3f}" for threshold in THRESHOLDS))
        for group, held in plots.items():
            print(f1_line(group, [(plot, *crowns_in(plot, model, settings)) for plot in held]), flush=True)


if __name__ == "__main__":
    main()
