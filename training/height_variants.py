"""Other recipes for the height network, scored on the plots that fold-0 did not see.

    python training/height_variants.py DATA WORK [VARIANT ...]

Each is also written to WORK/models/height-VARIANT, for runs on surveys without imagery.
"""

import argparse
from pathlib import Path

import torch
from torch import nn
from train_fusion import CALIBRATION, HeightRecipe, fit_height, write_model
from try_networks import THRESHOLDS, WITH_HEIGHTS, crowns_in, f1_line, heights_only, plots_of

from crownflow.detectors.fusion.architecture import HEIGHT_PIXEL
from crownflow.detectors.fusion.networks import Networks
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.fusion.training import blank_card
from crownflow.training.model import Model

RECIPES = {
    "usual": HeightRecipe(),
    "short": HeightRecipe(2000, 600, 0.5),
    "more-stands": HeightRecipe(mixed=1500, stand_share=0.25),
    "stands-alone": HeightRecipe(mixed=0),
}


class TwoViews(nn.Module):
    """The second is turned by half a circle, which swaps a box's opposite sides."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, heights: torch.Tensor) -> torch.Tensor:
        turned = self.network(heights.flip(2, 3)).flip(2, 3)[:, [0, 3, 4, 1, 2, 5, 6]]
        return (self.network(heights) + turned) / 2


def networks_of(variant: str, data: Path, work: Path) -> Networks:
    torch.manual_seed(0)
    networks = Networks().eval()
    fit_height(networks.height, "fold-0", RECIPES[variant], data, work)
    return networks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("variants", nargs="*", default=RECIPES)
    options = parser.parse_args()
    plots = {group: heights_only(plots_of(group, options.data)) for group in WITH_HEIGHTS}
    card, settings = blank_card([0.2]).changed(calibration=CALIBRATION), Fusion(threshold=THRESHOLDS[0])
    for variant in options.variants:
        networks = networks_of(variant, options.data, options.work)
        write_model(f"height-{variant}", networks, {}, options.data, options.work)
        model = Model(networks, card, HEIGHT_PIXEL, (0.0, 0.0))
        for views in ("one view", "two views"):
            print(f"{variant}, {views}\n{'F1 at':13}", *(f"{threshold:.3f}" for threshold in THRESHOLDS))
            for group, held in plots.items():
                print(f1_line(group, [(plot, *crowns_in(plot, model, settings)) for plot in held]), flush=True)
            networks.height = TwoViews(networks.height)


if __name__ == "__main__":
    main()
