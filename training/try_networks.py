"""Score and draw a held-out model in seconds, to choose among recipes. The docs' figures come from the workflow.

    python training/try_networks.py DATA WORK MODEL [--fast] [--heights] [--draw SET ...]

It takes the plots that fold-0 did not see, and every second tile of the towns. The encoder's tokens are kept in WORK.
"""

import argparse
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyogrio
import shapely
import torch
from PIL import Image, ImageDraw
from public_samples import layers_of
from splits import FOLDS, NEW_FORESTS

from crownflow.config.loading import load_config
from crownflow.detectors.fusion import tokens
from crownflow.detectors.fusion.architecture import HEIGHT_PIXEL
from crownflow.detectors.fusion.download import download_encoder
from crownflow.detectors.fusion.encoder import Encoder, encode
from crownflow.detectors.fusion.inference import detect, load_model
from crownflow.detectors.fusion.settings import Fusion
from crownflow.evaluation.crowns import Crowns
from crownflow.evaluation.rules import match_boxes, match_outlines
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import Layers
from crownflow.survey.catalogue import open_survey
from crownflow.training.model import Model

# Each group's surveys, and which of their plots to take.
GROUPS = {
    "teak": (("teak",), FOLDS),
    "teak-rgb": (("teak-rgb",), FOLDS),
    "sjer": (("sjer", "sjer-rgb"), FOLDS),
    "osbs": (("osbs",), FOLDS),
    "mlbs": (("mlbs",), FOLDS),
    "four": (NEW_FORESTS, 1),
    "campo-grande": (("campo-grande",), 2),
    "bonn": (("bonn",), 2),
}
WITH_HEIGHTS = ("teak", "osbs", "mlbs")
THRESHOLDS = np.round(np.arange(0.25, 0.75, 0.05), 2)


@dataclass(frozen=True)
class Plot:
    layers: Layers
    area: shapely.Polygon
    truth: np.ndarray
    by_outline: bool


def plots_of(group: str, data: Path) -> Iterator[Plot]:
    names, step = GROUPS[group]
    for name in names:
        survey = open_survey(load_config({"data": data / name}))
        plots, trees = (
            pyogrio.read_dataframe(data / name / "reference.gpkg", layer=layer).to_crs(survey.frame.crs)
            for layer in ("plots", "trees")
        )
        for plot, area in plots[["plot", "geometry"]].iloc[::step].itertuples(index=False):
            layers = layers_of(survey, Bounds(*area.bounds).snap(0.5))
            yield Plot(layers, area, trees[trees["plot"] == plot].make_valid().to_numpy(), name == "bonn")


def keep_tokens_in(folder: Path) -> None:
    def encode_once(encoder: Encoder, colours: torch.Tensor, window: int) -> torch.Tensor:
        path = folder / f"{hashlib.sha1(colours.numpy().tobytes()).hexdigest()}-{window}.npy"
        if not path.exists():
            np.save(path, encode(encoder, colours, window).half().numpy())
        return torch.from_numpy(np.load(path)).float()

    folder.mkdir(parents=True, exist_ok=True)
    tokens.encode = encode_once


def crowns_in(plot: Plot, model: Model, settings: Fusion) -> tuple[np.ndarray, np.ndarray]:
    """Cut to the plot, with their scores."""
    trees = detect(plot.layers, settings, model)
    crowns = shapely.intersection(trees.polygons if plot.by_outline else shapely.envelope(trees.polygons), plot.area)
    inside = shapely.area(crowns) > 0
    return crowns[inside], trees.score[inside]


def counts_of(plot: Plot, crowns: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(threshold, 3) hits, crowns found and true crowns."""
    counts, in_plot = [], (np.array([plot.area]), [np.arange(len(plot.truth))])
    for kept in scores >= THRESHOLDS[:, None]:
        if plot.by_outline:
            (match,) = match_outlines(Crowns.of(crowns[kept]), Crowns.of(plot.truth), *in_plot, 0.5)
        else:
            (match,) = match_boxes(shapely.bounds(crowns[kept]), shapely.bounds(plot.truth), *in_plot, 0.4)
        counts.append([len(match.hits.found), kept.sum(), len(plot.truth)])
    return np.array(counts)


def picture(plot: Plot, crowns: np.ndarray, side: int = 400) -> np.ndarray:
    """True crowns in yellow, and found ones in magenta."""
    bounds = Bounds(*plot.area.bounds)
    colours = np.nan_to_num(plot.layers.colours(Grid.covering(bounds, 0.1))[:3]).clip(0, 1)
    image = Image.fromarray((colours.transpose(1, 2, 0) * 255).astype(np.uint8)).resize((side, side))
    for shapes, colour in ((plot.truth, "yellow"), (crowns, "magenta")):
        for shape in shapes:
            corners = shapely.get_coordinates(shape) - plot.area.bounds[0::3]
            corners *= (side / bounds.width, -side / bounds.height)
            ImageDraw.Draw(image).line([tuple(corner) for corner in corners], colour)
    return np.array(image)


def heights_only(plots: Iterable[Plot]) -> list[Plot]:
    return [replace(plot, layers=replace(plot.layers, sources=[])) for plot in plots]


def f1_line(label: str, found: list[tuple[Plot, np.ndarray, np.ndarray]]) -> str:
    """At each of THRESHOLDS, from each plot with its crowns and their scores."""
    hits, crowns, truth = sum(counts_of(*each) for each in found).T
    return " ".join([f"{label:13}", *(f"{f1:.3f}" for f1 in 2 * hits / (crowns + truth))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("data", "work", "model"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--fast", action="store_true")
    parser.add_argument("--heights", action="store_true", help="hide the imagery")
    parser.add_argument("--draw", nargs="+", default=[], choices=GROUPS, help="to WORK/SET.png")
    options = parser.parse_args()
    keep_tokens_in(options.work / "tokens")
    model = load_model(options.model, HEIGHT_PIXEL if options.heights else 0.2, (0.0, 0.0))
    settings = Fusion(threshold=THRESHOLDS[0], encoder=None if options.fast else str(download_encoder()))
    print(f"{'F1 at':13}", *(f"{threshold:.3f}" for threshold in THRESHOLDS))
    for group in options.draw or (WITH_HEIGHTS if options.heights else GROUPS):
        plots = list(plots_of(group, options.data))
        if options.heights:
            plots = heights_only(plots)
        found = [(plot, *crowns_in(plot, model, settings)) for plot in plots]
        print(f1_line(group, found), flush=True)
        if options.draw:
            shown = [picture(plot, shapes[scores >= model.card.threshold]) for plot, shapes, scores in found[:16]]
            rows = [np.hstack(shown[first : first + 4]) for first in range(0, len(shown) - 3, 4)]
            Image.fromarray(np.vstack(rows)).save(options.work / f"{group}.png")


if __name__ == "__main__":
    main()
