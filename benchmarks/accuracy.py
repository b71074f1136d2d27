"""The accuracy tables. Each figure is a run of the workflow, scored by `crownflow evaluate`.

No model saw the plots that it is scored on. Missing models are trained first: see docs/recipe.md.
Name tables to remake only those.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import shapely
from held_out import FOLDS, fold_of, model, plots_of, write_plots
from surveys import NEEDED, parser, run

LIDAR_SITES = ("teak", "osbs", "mlbs")
NEW_FORESTS = ("abby", "bart", "blan", "jerc")
FOLD_MODELS = tuple(f"fold-{fold}" for fold in range(FOLDS))
BY_OUTLINE = ("--match", "outline", "--min-iou", "0.5")


class Counts(NamedTuple):
    hits: int
    found: int
    truth: int


@dataclass(frozen=True)
class Bench:
    data: Path
    work: Path
    cores: int
    quality: str

    def model(self, name: str) -> str:
        return model(name, self.data, self.work, self.cores)

    def fold(self, site: str, fold: int, *kinds: str) -> Path:
        return fold_of(self.data / site, fold, kinds, self.work)

    def part(self, site: str, *kinds: str) -> Path:
        return fold_of(self.data / site, None, kinds, self.work)

    def results(self, survey: Path, *targets: str, **settings: object) -> Path:
        folder = self.work / "runs" / survey.name
        if survey.name.endswith("-lidar"):  # a fold without the imagery, which gave some clouds their CRS
            settings["crs"] = plots_of(survey).crs.to_string()
        return run(survey, folder, "inventory", *targets, cores=self.cores, quality=self.quality, **settings).results

    def scored(
        self, survey: Path | str, against: Path | None = None, *, rule: Iterable[str] = (), **settings: object
    ) -> Counts:
        """`survey` is a name in `data`, or a whole path."""
        survey = self.data / survey
        files = [self.results(survey, **settings) / "trees.gpkg", against or survey / "reference.gpkg"]
        distance = NEEDED.get(survey.name, {}).get("match_distance", 6)
        flags = ["--distance", str(distance), "--bootstrap", "0", "--full", *rule]
        scores = json.loads(
            subprocess.check_output([sys.executable, "-m", "crownflow.cli", "evaluate", *files, *flags])
        )
        return Counts(scores["hits"], scores["found"], scores["reference"])

    def in_folds(self, sites: Iterable[str], *kinds: str) -> Iterable[Counts]:
        for site in sites:
            for fold, name in enumerate(FOLD_MODELS):
                yield self.scored(self.fold(site, fold, *kinds), model=self.model(name))


Measure = Callable[[Bench], Iterator[str]]


@dataclass(frozen=True)
class Table:
    rows: Measure
    surveys: tuple[str, ...]
    columns: tuple[str, ...]

    def lines(self, bench: Bench) -> Iterator[str]:
        yield f"| {' | '.join(self.columns)} |"
        yield "|---" * len(self.columns) + "|"
        yield from self.rows(bench)


TABLES: dict[str, Table] = {}


def table(
    *surveys: str, columns: tuple[str, ...] = ("Case", "Precision", "Recall", "F1")
) -> Callable[[Measure], Measure]:
    def register(rows: Measure) -> Measure:
        TABLES[rows.__name__.replace("_", "-")] = Table(rows, surveys, columns)
        return rows

    return register


def row(label: str, parts: Iterable[Counts]) -> str:
    hits, found, truth = map(sum, zip(*parts))
    return f"| {label} | {hits / max(found, 1):.3f} | {hits / truth:.3f} | {2 * hits / (found + truth):.3f} |"


@table(*NEW_FORESTS)
def left_out(bench: Bench) -> Iterator[str]:
    yield row("four forests, left out", (bench.scored(site, model=bench.model("fold-0")) for site in NEW_FORESTS))


@table("campo-grande", "bonn", "citrus", "jutland")
def towns(bench: Bench) -> Iterator[str]:
    yield row("campo-grande", [bench.scored("campo-grande")])
    yield row("bonn", [bench.scored("bonn")])
    yield row("bonn, by outline", [bench.scored("bonn", rule=BY_OUTLINE)])
    yield row("citrus, from RGB", [bench.scored(bench.part("citrus", "imagery"))])
    yield row("citrus, with heights", [bench.scored("citrus")])
    yield row("citrus, with heights and stand=young", [bench.scored("citrus", stand="young")])
    yield row("jutland", [bench.scored("jutland")])


@table("socal-val")
def coarse(bench: Bench) -> Iterator[str]:
    yield row("socal-val", [bench.scored("socal-val")])


@table("campo-grande")
def labels(bench: Bench) -> Iterator[str]:
    plots = plots_of(survey := bench.data / "campo-grande")
    rest = write_plots(survey, plots.drop(plots.index[:40:4]), bench.work / "labels" / "rest.gpkg")
    yield row("campo-grande, the other 34 tiles, without labels", [bench.scored(survey, rest)])
    for count in (10, 4):
        path = write_plots(survey, plots.iloc[:40:4].iloc[:count], bench.work / "labels" / f"{count}.gpkg")
        started = time.monotonic()
        counts = bench.scored(survey, rest, labels=str(path))
        yield row(f"the same with {count} tiles as labels, in {time.monotonic() - started:.0f} s", [counts])


@table(*LIDAR_SITES, "teak-rgb", "sjer", "sjer-rgb", "larch")
def folds(bench: Bench) -> Iterator[str]:
    for sites in (["teak"], ["teak-rgb"], ["sjer", "sjer-rgb"], ["osbs"], ["mlbs"]):
        yield row(f"{' and '.join(sites)}, three folds", bench.in_folds(sites, "lidar", "imagery"))
    yield row("larch, each site left out", bench.in_folds(["larch"], "imagery"))


@table(*LIDAR_SITES)
def photo(bench: Bench) -> Iterator[str]:
    for site in LIDAR_SITES:
        yield row(f"{site}, photo alone, three folds", bench.in_folds([site], "imagery"))


@table(*LIDAR_SITES)
def height(bench: Bench) -> Iterator[str]:
    for site in LIDAR_SITES:
        yield row(f"{site}, height alone, three folds", bench.in_folds([site], "lidar"))


@table("luquillo", "berlin")
def new_heights(bench: Bench) -> Iterator[str]:
    for site in ("luquillo", "berlin"):
        for detector in ("fusion", "maxima"):
            yield row(f"{site}, never trained on, {detector}", [bench.scored(site, detector=detector)])


@table(*LIDAR_SITES)
def maxima(bench: Bench) -> Iterator[str]:
    for site in LIDAR_SITES:
        yield row(f"{site}, maxima", [bench.scored(site, detector="maxima")])


@table(*LIDAR_SITES)
def classical(bench: Bench) -> Iterator[str]:
    for site in LIDAR_SITES:
        for detector in ("tophat", "silva", "dome", "region-growing"):
            yield row(f"{site}, {detector}", [bench.scored(site, detector=detector)])


@table("berlin")
def classical_town(bench: Bench) -> Iterator[str]:
    for detector in ("maxima", "tophat", "silva", "dome", "region-growing"):
        yield row(f"berlin, {detector}", [bench.scored("berlin", detector=detector)])


def canopy_cells(bench: Bench, site: str, fold: int) -> np.ndarray:
    """(2, cell): the canopy that the imagery alone gives, and that of the LiDAR."""
    surveys = [bench.fold(site, fold, kind) for kind in ("imagery", "lidar")]
    start, pairs = bench.model(FOLD_MODELS[fold]), []
    maps = [bench.results(survey, "mosaics", model=start) / "rasters" / "canopy.vrt" for survey in surveys]
    for plot in plots_of(surveys[0]).geometry:
        window = shapely.buffer(plot, -1).bounds
        with rasterio.open(maps[0]) as by_image, rasterio.open(maps[1]) as by_lidar:
            read = [each.read(1, window=each.window(*window).round()) for each in (by_image, by_lidar)]
        pairs.append(np.reshape(read, (2, -1)))
    both = np.hstack(pairs)
    return both[:, (both <= 1).all(axis=0)] == 1


@table("teak", "osbs", columns=("Case", "Cover from RGB", "Cover from LiDAR", "IoU"))
def canopy(bench: Bench) -> Iterator[str]:
    for site in ("teak", "osbs"):
        found, truth = np.hstack([canopy_cells(bench, site, fold) for fold in range(FOLDS)])
        iou = (found & truth).sum() / (found | truth).sum()
        yield f"| {site}, three folds | {found.mean():.1%} | {truth.mean():.1%} | {iou:.3f} |"


@table(*LIDAR_SITES)
def adapted(bench: Bench) -> Iterator[str]:
    for site in LIDAR_SITES:
        survey, start = bench.fold(site, 0, "lidar", "imagery"), bench.model("fold-0")
        for adapt in ("off", "on"):
            yield row(
                f"{site}, first fold, adapt {adapt}", [bench.scored(survey, model=start, fusion={"adapt": adapt})]
            )


@table("teak")
def scratch(bench: Bench) -> Iterator[str]:
    yield row("teak, model=scratch", [bench.scored("teak", model="scratch")])


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; all by default")
    arguments.add_argument("--cores", type=int, default=2)
    arguments.add_argument("--quality", default="best")
    options = arguments.parse_args()
    if unknown := set(options.tables) - TABLES.keys():
        arguments.error(f"there is no table {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    bench = Bench(options.data, options.work, options.cores, options.quality)
    for name in options.tables or TABLES:
        for line in TABLES[name].lines(bench):
            print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
