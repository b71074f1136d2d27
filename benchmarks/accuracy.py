"""The accuracy tables. Every figure is a default run of the workflow, with a model that never saw the plots.

Missing models are trained first, which takes about two hours on one core. Name rows to remake only those.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import rasterio
import shapely
from held_out import FOLDS, fold_of, model, plots_of, write_plots
from scipy.optimize import linear_sum_assignment
from surveys import NEEDED, parser, run

LIDAR_SITES = ("teak", "osbs", "mlbs")
NEW_FORESTS = ("abby", "bart", "blan", "jerc")
arguments = parser(__doc__)
arguments.add_argument("rows", nargs="*")
arguments.add_argument("--cores", type=int, default=2)
arguments.add_argument("--quality", default="best")
OPTIONS = arguments.parse_args()
DATA, WORK = OPTIONS.data, OPTIONS.work


class Counts(NamedTuple):
    hits: int
    found: int
    truth: int


def results_of(survey: Path, *targets: str, **settings: object) -> Path:
    settings |= {"quality": OPTIONS.quality}
    return run(survey, WORK / "runs" / survey.name, "inventory", *targets, cores=OPTIONS.cores, **settings).results


def scored(survey: Path, against: Path | None = None, **settings: object) -> Counts:
    """By the scorer that comes with the surveys."""
    command = [sys.executable, DATA.parent / "tools" / "score.py", results_of(survey, **settings) / "trees.gpkg"]
    distance = NEEDED.get(survey.name, {}).get("match_distance", 6)
    command += [against or survey / "reference.gpkg", "--distance", str(distance)]
    scores = json.loads(subprocess.check_output(command))
    return Counts(round(scores["recall"] * scores["reference"]), scores["found"], scores["reference"])


def scored_by_outline(survey: Path) -> Counts:
    """Polygons are cut to their plot and paired one to one. A pair counts above an IoU of 0.5."""
    crowns = pyogrio.read_dataframe(results_of(survey) / "trees.gpkg", layer="crowns").geometry.to_numpy()
    trees, counts = pyogrio.read_dataframe(survey / "reference.gpkg", layer="trees"), []
    for name, plot in plots_of(survey)[["plot", "geometry"]].itertuples(index=False):
        found, truth = shapely.intersection(crowns, plot), trees[trees["plot"] == name].make_valid().to_numpy()
        found = found[shapely.area(found) > 0]
        shared = shapely.area(shapely.intersection(found[:, None], truth[None]))
        iou = shared / (shapely.area(found)[:, None] + shapely.area(truth) - shared)
        counts.append(((iou[linear_sum_assignment(iou, maximize=True)] > 0.5).sum(), len(found), len(truth)))
    return Counts(*np.sum(counts, axis=0).tolist())


def show(label: str, parts: Iterable[Counts]) -> None:
    hits, found, truth = map(sum, zip(*parts))
    print(f"| {label} | {hits / found:.3f} | {hits / truth:.3f} | {2 * hits / (found + truth):.3f} |", flush=True)


def in_folds(sites: Iterable[str], kinds: tuple[str, ...], **settings: object) -> Iterable[Counts]:
    for site in sites:
        for fold in range(FOLDS):
            yield scored(fold_of(DATA / site, fold, kinds, WORK), model=model(f"fold-{fold}", DATA, WORK), **settings)


def left_out() -> None:
    without_them = model("fold-0", DATA, WORK)
    show("four forests, left out", (scored(DATA / site, model=without_them) for site in NEW_FORESTS))
    show("yell, left out", [scored(DATA / "yell", model=model("fold-1", DATA, WORK))])


def towns() -> None:
    show("campo-grande, never trained on", [scored(DATA / "campo-grande")])
    show("bonn, never trained on, by outline", [scored_by_outline(DATA / "bonn")])


def coarse() -> None:
    show("socal-val", [scored(DATA / "socal-val")])


def labels() -> None:
    survey, plots = DATA / "campo-grande", plots_of(DATA / "campo-grande")
    for count in (10, 4):
        given = plots.iloc[:40:4].iloc[:count]
        path = write_plots(survey, given, WORK / "labels" / f"{count}.gpkg")
        rest = write_plots(survey, plots.drop(plots.index[:40:4]), WORK / "labels" / "rest.gpkg")
        if count == 10:
            show("campo-grande, the other 34 tiles, without labels", [scored(survey, rest)])
        started = time.monotonic()
        counts = scored(survey, rest, labels=str(path))
        show(f"the same with {count} tiles as labels, in {time.monotonic() - started:.0f} s", [counts])


def folds() -> None:
    for sites in (["teak"], ["teak-rgb"], ["sjer", "sjer-rgb"], ["osbs"], ["mlbs"]):
        show(f"{' and '.join(sites)}, three folds", in_folds(sites, ("lidar", "imagery")))


def height() -> None:
    for site in LIDAR_SITES:
        show(f"{site}, height alone, three folds", in_folds([site], ("lidar",)))


def new_heights() -> None:
    for site in ("luquillo", "berlin"):
        for detector in ("fusion", "maxima"):
            show(f"{site}, never trained on, {detector}", [scored(DATA / site, detector=detector)])


def classical() -> None:
    for site in (*LIDAR_SITES, "berlin"):
        for detector in ("maxima", "tophat", "silva"):
            show(f"{site}, {detector}", [scored(DATA / site, detector=detector)])


def adapted() -> None:
    for site in LIDAR_SITES:
        survey, start = fold_of(DATA / site, 0, ("lidar", "imagery"), WORK), model("fold-0", DATA, WORK)
        for adapt in ("off", "on"):
            show(f"{site}, first fold, adapt {adapt}", [scored(survey, model=start, fusion={"adapt": adapt})])


def scratch() -> None:
    show("teak, model=scratch", [scored(DATA / "teak", model="scratch")])


def canopy() -> None:
    """The canopy that the imagery alone gives, against that of the LiDAR."""
    pairs = []
    for fold in range(FOLDS):
        start = model(f"fold-{fold}", DATA, WORK)
        surveys = [fold_of(DATA / "teak", fold, (kind,), WORK) for kind in ("imagery", "lidar")]
        maps = [results_of(survey, "mosaics", model=start) / "rasters" / "canopy.vrt" for survey in surveys]
        for plot in plots_of(surveys[0]).geometry:
            window = shapely.buffer(plot, -1).bounds
            with rasterio.open(maps[0]) as by_image, rasterio.open(maps[1]) as by_lidar:
                read = [each.read(1, window=each.window(*window).round()) for each in (by_image, by_lidar)]
            pairs.append(np.reshape(read, (2, -1)))
    both = np.hstack(pairs)
    found, truth = both[:, (both <= 1).all(axis=0)] == 1
    iou = (found & truth).sum() / (found | truth).sum()
    print(
        f"| teak, canopy from RGB, three folds | cover {found.mean():.1%} | LiDAR {truth.mean():.1%} | IoU {iou:.3f} |"
    )


if __name__ == "__main__":
    every = (left_out, towns, coarse, labels, folds, height, new_heights, classical, canopy, adapted, scratch)
    rows = {row.__name__.replace("_", "-"): row for row in every}
    print("| Case | Precision | Recall | F1 |\n|---|---|---|---|")
    for name in OPTIONS.rows or rows:
        rows[name]()
