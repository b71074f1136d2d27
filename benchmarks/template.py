"""detector=template: its canopy against the LiDAR's, its crowns against references, and its speed against detectree.

python -m venv WORK/detectree && WORK/detectree/bin/pip install detectree
OMP_NUM_THREADS=1 python benchmarks/template.py DATA WORK --detectree WORK/detectree
"""

import json
import subprocess
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
from surveys import Run, parser, run

from crownflow.detectors.template import Template
from crownflow.detectors.template.inference import find_crowns, label_pixels
from crownflow.detectors.template.model import load_model
from crownflow.detectors.template.training import TemplateTrainer, draw_labels, fit_classifier
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import Layers
from crownflow.learning.label_files import read_labels
from crownflow.learning.labels import cut_sample
from crownflow.learning.model import Model
from crownflow.learning.samples import HEIGHT, Sample, stack
from crownflow.learning.stages import TrainingSet, train_model
from crownflow.learning.validation import Predictions, calibrated, match_sample

PIXEL, TILE, TILE_PIXEL, REPEATS = 0.5, 512, 0.2, 3
IMAGE_ALONE = Template(use_height=False)
FORMS = {
    "the paper's features, no cut": Template(use_height=False, context=False, smoothness=0),
    "the paper's features": Template(use_height=False, context=False),
    "default": IMAGE_ALONE,
}
Piece = tuple[Layers, Bounds]
# Run by the other environment: trains on train.tif, then times the tiles from file to mask.
PEER = """
import json, sys, time, numpy, detectree
folder, repeats = sys.argv[1], int(sys.argv[2])
trainer = detectree.ClassifierTrainer(n_estimators=200, n_jobs=1, verbose=-1)
files = {"img_filepaths": [f"{folder}/train.tif"], "response_img_filepaths": [f"{folder}/truth.tif"]}
trained = trainer.train_classifier(**files)
classifier, seconds = detectree.Classifier(clf=trained), []
for index in [0, 1] * repeats:
    start = time.process_time()
    numpy.save(f"{folder}/{index}.npy", classifier.predict_img(f"{folder}/{index}.tif"))
    seconds.append(time.process_time() - start)
print(json.dumps(seconds))
"""


def masked(piece: Piece, pixel: float = PIXEL) -> Sample:
    layers, window = piece
    sample = cut_sample(layers, window, draw_labels(layers, window, IMAGE_ALONE, (0, 0)), pixel)
    assert sample
    return sample


def lidar_canopy(layers: Layers, grid: Grid) -> np.ndarray:
    """1 where the canopy is above 2 m; NaN without height."""
    chm = layers.at("chm", *grid.xy(*np.indices(grid.shape)))
    return np.where(np.isnan(chm), np.nan, chm > 0)


def agreement(found: list[np.ndarray], truth: list[np.ndarray]) -> str:
    ours, theirs = (np.concatenate([mask.ravel() for mask in masks]) for masks in (found, truth))
    ours, theirs = ours[np.isfinite(theirs)] > 0, theirs[np.isfinite(theirs)] > 0
    iou = (ours & theirs).sum() / (ours | theirs).sum()
    return f"accuracy {(ours == theirs).mean():.1%}, IoU {iou:.3f}, cover {ours.mean():.1%} for {theirs.mean():.1%}"


def folds(items: list, count: int) -> Iterator[tuple[list, list]]:
    for fold in range(count):
        yield [item for index, item in enumerate(items) if index % count != fold], items[fold::count]


def canopy(name: str, pieces: list[Piece]) -> None:
    """Each piece is held back in turn."""
    for form, settings in FORMS.items():
        found, truth = [], []
        for trained_on, ((held, (layers, _)),) in folds([(masked(piece), piece) for piece in pieces], len(pieces)):
            classifier = fit_classifier([sample for sample, _ in trained_on], settings, 0)
            odds, mask = label_pixels(held.values, held.grid, classifier, settings)
            found.append(mask)
            truth.append(np.where(np.isnan(odds), np.nan, lidar_canopy(layers, held.grid)))
        print(f"{name}, {form}: {agreement(found, truth)}", flush=True)


def crowns(site: Run, work: Path) -> None:
    """Three folds by plot; boxes match at an IoU above 0.4."""
    labels = read_labels(str(site.plan.reference), site.plan.survey.frame)
    plots = []
    for plot in labels.plots:
        window = Bounds(*plot.bounds)
        layers = max(site.tiles, key=lambda t: t[0].core.overlaps(window) and t[0].core.clip(window).area)[1]
        plots.append((masked((layers, window)), cut_sample(layers, window, labels, PIXEL)))
    for source, column in (("pseudo", 0), ("labelled", 1)):
        for settings in (IMAGE_ALONE, Template()):
            parts = []
            for trained_on, held in folds(plots, 3):
                train_model(
                    TemplateTrainer(
                        TrainingSet(work, None, **{source: [plot[column] for plot in trained_on]}), settings
                    )
                )
                model = load_model(work, PIXEL, (0, 0))
                parts += [match_sample(sample, *trees_of(sample, model, settings), 6) for _, sample in held]
            print(
                f"teak crowns, {source}, height {settings.use_height}: F1 {Predictions.join(parts).f1(0):.3f}",
                flush=True,
            )


def trees_of(sample: Sample, model: Model, settings: Template) -> tuple[np.ndarray, np.ndarray]:
    labelled = label_pixels(sample.values, sample.grid, model.estimator.classifier, settings)
    boxes, scores = find_crowns(sample.values, *labelled, model.estimator.templates, sample.pixel, settings)
    kept = calibrated(scores, model.card.calibration) >= model.card.threshold
    return boxes[kept], scores[kept]


def _write(path: Path, planes: np.ndarray, grid: Grid) -> None:
    size = {"count": len(planes), "width": grid.width, "height": grid.height, "transform": grid.transform}
    with rasterio.open(path, "w", driver="GTiff", dtype="uint8", **size) as raster:
        raster.write(np.nan_to_num(planes).round().astype(np.uint8))


def against_detectree(layers: Layers, core: Bounds, environment: Path, work: Path) -> None:
    """Both learn from the west, and label the same two files from the east, at their full resolution."""
    whole = Grid.covering(core, TILE_PIXEL)
    west = replace(whole, width=whole.width - TILE)
    tiles = [Grid(west.col0 + west.width, west.row0 + row, TILE, TILE, TILE_PIXEL) for row in (0, west.height - TILE)]
    bands, truth = [3, 0, 1], [lidar_canopy(layers, tile) for tile in tiles]
    for name, grid in (("train", west), *enumerate(tiles)):
        _write(work / f"{name}.tif", 255 * stack(layers, grid)[bands], grid)
    _write(work / "truth.tif", lidar_canopy(layers, west)[None], west)
    command = [str(environment / "bin" / "python"), "-c", PEER, str(work), str(REPEATS)]
    peer = np.median(json.loads(subprocess.check_output(command, text=True).splitlines()[-1]))
    print(f"detectree: {peer:.2f} s a tile, {agreement([np.load(work / f'{i}.npy') for i in (0, 1)], truth)}")
    train_model(
        TemplateTrainer(TrainingSet(work, None, pseudo=[masked((layers, west.bounds), TILE_PIXEL)]), IMAGE_ALONE)
    )
    model, seconds, found = load_model(work, TILE_PIXEL, (0, 0)), [], []
    for index, tile in list(enumerate(tiles)) * REPEATS:
        start, values = time.process_time(), np.full((HEIGHT + 1, *tile.shape), np.nan, np.float32)
        with rasterio.open(work / f"{index}.tif") as raster:
            values[bands] = raster.read() / np.float32(255)
        odds, mask = label_pixels(values, tile, model.estimator.classifier, IMAGE_ALONE)
        labelled = time.process_time()
        find_crowns(values, odds, mask, model.estimator.templates, TILE_PIXEL, IMAGE_ALONE)
        seconds.append((labelled - start, time.process_time() - start))
        found.append(mask)
    ours, with_crowns = np.median(seconds, axis=0)
    print(f"template: {ours:.3f} s a tile, {peer / ours:.1f} times as fast, {agreement(found[:2], truth)}")
    print(f"template with crowns: {with_crowns:.3f} s a tile, {peer / with_crowns:.1f} times as fast")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--detectree", type=Path, metavar="VENV", help="a virtual environment that holds detectree")
    arguments = options.parse_args()
    teak, berlin = (run(arguments.data / name, arguments.work / name, "masks") for name in ("teak", "berlin-cir"))
    (work := arguments.work / "template").mkdir(exist_ok=True)
    ((tile, layers),) = berlin.tiles
    middle = tile.core.centre[0]
    canopy("teak", [(own, plot.core) for plot, own in teak.tiles])
    canopy("berlin-cir", [(layers, tile.core._replace(right=middle)), (layers, tile.core._replace(left=middle))])
    crowns(teak, work)
    if arguments.detectree:
        against_detectree(layers, tile.core, arguments.detectree, work)


if __name__ == "__main__":
    main()
