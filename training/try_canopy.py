"""The canopy from colours alone against that of the LiDAR, at several cuts, on the plots that fold-0 did not see.

python training/try_canopy.py DATA WORK MODEL
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from try_networks import WITH_HEIGHTS, Plot, keep_tokens_in, plots_of

from crownflow.detectors.fusion import canopy
from crownflow.detectors.fusion.download import download_encoder
from crownflow.detectors.fusion.inference import detect, load_model
from crownflow.detectors.fusion.settings import Fusion
from crownflow.training.model import Model

CUTS = (0.35, 0.5, 0.65)


def found_and_true(plot: Plot, model: Model, settings: Fusion) -> np.ndarray:
    """(2, cell) for the plot without its rim."""
    colours_alone, grid = replace(plot.layers, arrays={}), plot.layers.grid
    detect(colours_alone, settings, model)
    inside = shapely.contains_xy(plot.area.buffer(-1), *grid.xy(*np.indices(grid.shape)))
    return np.stack([colours_alone["canopy"][inside] == 1, plot.layers["chm"][inside] > 0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("data", "work", "model"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    keep_tokens_in(options.work / "tokens")
    model, settings = load_model(options.model, 0.2, (0.0, 0.0)), Fusion(encoder=str(download_encoder()))
    for group in WITH_HEIGHTS:
        plots = list(plots_of(group, options.data))
        for cut in CUTS:
            canopy.MIN_CHANCE = cut
            found, truth = np.hstack([found_and_true(plot, model, settings) for plot in plots])
            iou = (found & truth).sum() / (found | truth).sum()
            print(f"{group}, above {cut}: cover {found.mean():.1%} against {truth.mean():.1%}, IoU {iou:.3f}")


if __name__ == "__main__":
    main()
