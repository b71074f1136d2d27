"""Pixel labelling as Yang et al. measure it: learn from 1% of the tiles, and score the pixels of all the others.

The three ways to choose the tiles are theirs. The surveys are small, so a tile is 10 m wide, and each figure is the
mean of several seeds with its range. The last row of a survey is one run of config/papers/pixel-labelling.yaml.
"""

from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from rasterio.features import shapes as polygonise
from sites import paper
from surveys import NEEDED, parser, run

from crownflow.config.loading import load_config
from crownflow.detectors.template import Template
from crownflow.detectors.template.inference import label_pixels
from crownflow.detectors.template.training import fit_classifier
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import Layers
from crownflow.learning.gist import choose, gist, grey_of
from crownflow.learning.samples import Sample, stack
from crownflow.survey.catalogue import Survey, open_survey
from crownflow.survey.rasters.reading import resample

PIXEL, SIDE, SHARE = 0.5, 20, 0.01  # metres; pixels; of the tiles
PAPER = paper("pixel-labelling")["template"]
FORMS = {  # the settings, and the kinds of scene that share out the tiles; None draws them at random
    "the paper, uniform": (Template(**PAPER | {"clusters": 1}), None),
    "the paper, Cluster-I": (Template(**PAPER | {"clusters": 1}), 1),
    "the paper, Cluster-II": (Template(**PAPER), 4),
    "defaults, tiles of Cluster-I": (Template(use_height=False), 1),
}
Tiles = list[tuple[int, Grid]]  # each with the number of its image


def canopy_on(paths: list[Path], grid: Grid, survey: Survey, lowest: float = 0.5) -> np.ndarray:
    """True where most of a pixel is at least `lowest` in one of the rasters."""
    found, frame = np.zeros(grid.shape, bool), survey.frame
    for path in paths:
        with rasterio.open(path) as raster:
            if Bounds(*raster.bounds).overlaps(grid.bounds):
                window = (
                    raster.window(*grid.bounds.buffer(2))
                    .round_offsets()
                    .round_lengths()
                    .crop(raster.height, raster.width)
                )
                mask = (raster.read([1], window=window, masked=True).filled(0) >= lowest).astype(np.float32)
                found |= resample(mask, raster.window_transform(window), frame.crs, grid, frame, finer=True)[0] > 0.5
    return found


def images_of(folder: Path) -> tuple[Survey, list[Sample]]:
    """Each image without height, and with its true canopy: drawn in flair, and above 2 m in berlin-cir."""
    survey = open_survey(load_config({"data": folder} | NEEDED.get(folder.name, {})))
    truth, lowest = ("canopy", 0.5) if (folder / "canopy").exists() else ("chm", 2)
    samples = []
    for source in survey.of("imagery"):
        grid = Grid.covering(source.bounds.buffer(-PIXEL), PIXEL)
        colours = stack(Layers(grid, sources=[source], frame=survey.frame), grid)
        canopy = canopy_on(sorted((folder / truth).glob("*.tif")), grid, survey, lowest).astype(np.float16)
        boxes, trust = np.empty((0, 4)), np.empty((0, 2))
        samples.append(
            Sample(colours, np.ones(grid.shape, bool), canopy, boxes, trust, np.array(grid.bounds), np.array(0))
        )
    return survey, samples


def labelled_cells(images: list[Sample], tiles: Tiles) -> list[np.ndarray]:
    masks = [np.zeros(image.grid.shape, bool) for image in images]
    for number, tile in tiles:
        masks[number][images[number].grid.slices(tile)] = True
    return masks


def agreement(images: list[Sample], found: list[np.ndarray], known: list[np.ndarray]) -> tuple[float, float]:
    """Accuracy and IoU, outside the labelled cells."""
    ours = np.concatenate([mask[~skipped] for mask, skipped in zip(found, known)])
    truth = np.concatenate([image.crowns[~skipped] > 0 for image, skipped in zip(images, known)])
    return (ours == truth).mean(), (ours & truth).sum() / (ours | truth).sum()


def learned_from(images: list[Sample], tiles: Tiles, settings: Template, seed: int) -> tuple[float, float]:
    known = labelled_cells(images, tiles)
    samples = [replace(image, crowns=np.where(mask, image.crowns, np.nan)) for image, mask in zip(images, known)]
    classifier = fit_classifier(samples, settings, seed)
    return agreement(images, [label_pixels(i.values, i.grid, classifier, settings)[1] for i in images], known)


def through_the_workflow(folder: Path, survey: Survey, images: list[Sample], tiles: Tiles, work: Path) -> str:
    """The canopy in the tiles becomes a file of labels, and the run sees the imagery alone."""
    known, labels, crs = labelled_cells(images, tiles), work / f"{folder.name}-labels.gpkg", survey.frame.crs
    if not labels.exists():
        masks = [(mask & (image.crowns > 0), image.grid.transform) for image, mask in zip(images, known)]
        found = [shape for mask, place in masks for shape, _ in polygonise(mask.view(np.uint8), mask, transform=place)]
        gpd.GeoSeries(map(shapely.geometry.shape, found), crs=crs).to_file(labels, layer="trees")
        gpd.GeoSeries([shapely.box(*tile.bounds) for _, tile in tiles], crs=crs).to_file(labels, layer="plots")
    settings = paper("pixel-labelling") | NEEDED.get(folder.name, {}) | {"crs": crs, "labels": str(labels)}
    results = run(folder / "imagery", work / folder.name, cores=1, **settings).results
    found = [canopy_on([results / "rasters" / "canopy.vrt"], image.grid, survey) for image in images]
    return "{:.1%} | {:.2f}".format(*agreement(images, found, known))


def measure(folder: Path, work: Path, seeds: int) -> None:
    survey, images = images_of(folder)
    tiles = [(n, t) for n, image in enumerate(images) for t in image.grid.blocks(SIDE) if t.shape == (SIDE, SIDE)]
    descriptors = np.array([gist(grey_of(images[n].values)[images[n].grid.slices(tile)]) for n, tile in tiles])
    count, cover = round(SHARE * len(tiles)), np.concatenate([image.crowns.ravel() > 0 for image in images]).mean()
    print(f"{folder.name}: {count} of {len(tiles)} tiles, canopy cover {cover:.1%}")

    def chosen(seed: int, kinds: int | None) -> Tiles:
        at_random = np.random.default_rng(seed).permutation(len(tiles))[:count]
        return [tiles[row] for row in (choose(descriptors, count, seed, kinds)[0] if kinds else at_random)]

    for form, (settings, kinds) in FORMS.items() if seeds else ():
        accuracy, iou = np.transpose([learned_from(images, chosen(s, kinds), settings, s) for s in range(seeds)])
        spread = f"{accuracy.min():.0%} to {accuracy.max():.0%}"
        print(f"| {form} | {accuracy.mean():.1%} ({spread}) | {iou.mean():.2f} |", flush=True)
    print(f"| the paper's file | {through_the_workflow(folder, survey, images, chosen(0, 4), work)} |", flush=True)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("surveys", nargs="*", default=["berlin-cir", "flair"])
    arguments.add_argument("--seeds", type=int, default=5, help="0 makes only the run of the paper's file")
    options = arguments.parse_args()
    (scratch := options.work / "one-percent").mkdir(parents=True, exist_ok=True)
    for name in options.surveys:
        measure(options.data / name, scratch, options.seeds)
