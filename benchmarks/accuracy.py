"""The accuracy table. Every figure is a run of the workflow, scored by the independent scorer.

No plot is scored by weights that saw its labels. Missing models are trained first, which takes about two hours on
one core. Name rows to remake only those: height, folds, folds-adapted, towns, scratch, left-out, adapted, tuned.
"""

import json
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import pyogrio
from surveys import Run, parser, run

LIDAR_SITES = ("teak", "osbs", "mlbs")
FOLDS = 3
arguments = parser(__doc__)
arguments.add_argument("rows", nargs="*")
arguments.add_argument("--cores", type=int, default=2)
arguments.add_argument("--sites", nargs="+", default=LIDAR_SITES, help="for the rows with LiDAR and imagery")
OPTIONS = arguments.parse_args()
DATA, WORK = OPTIONS.data, OPTIONS.work


def model(name: str) -> str:
    script = Path(__file__).parents[1] / "training" / "train_fusion.py"
    if not (WORK / "models" / name / "fusion.json").exists():
        subprocess.run([sys.executable, script, DATA, WORK, name], check=True, stdout=sys.stderr)
    return str(WORK / "models" / name)


def plots_of(site: str, fold: int, *, held: bool) -> Path:
    """The reference with only the plots of a fold, or with only the others."""
    path = WORK / "folds" / f"{site}-{fold}-{'held' if held else 'training'}.gpkg"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        plots, trees = (
            pyogrio.read_dataframe(DATA / site / "reference.gpkg", layer=name) for name in ("plots", "trees")
        )
        plots = plots[(plots.index % FOLDS == fold) == held]
        pyogrio.write_dataframe(plots, path, "plots")
        pyogrio.write_dataframe(trees[trees["plot"].isin(plots["plot"])], path, "trees")
    return path


def scored(site: str, reference: Path | None = None, **settings: object) -> dict[str, float]:
    result: Run = run(DATA / site, WORK / "runs" / site, "inventory", cores=OPTIONS.cores, **settings)
    scorer = [sys.executable, DATA.parent / "tools" / "score.py", result.results / "trees.gpkg"]
    distance = ["--distance", str(result.config.get("match_distance", 6))]
    return json.loads(subprocess.check_output([*scorer, reference or DATA / site / "reference.gpkg", *distance]))


def show(label: str, parts: Iterable[dict[str, float]]) -> None:
    counts = [(round(part["recall"] * part["reference"]), part["found"], part["reference"]) for part in parts]
    hits, found, truth = map(sum, zip(*counts))
    print(f"| {label} | {hits / found:.3f} | {hits / truth:.3f} | {2 * hits / (found + truth):.3f} |", flush=True)


def height() -> None:
    for site in (*LIDAR_SITES, "berlin"):
        for detector in ("maxima", "tophat", "silva"):
            show(f"{site}, {detector}", [scored(site, detector=detector)])


def folds() -> None:
    for site in (*LIDAR_SITES, "sjer"):
        parts = (scored(site, plots_of(site, k, held=True), model=model(f"fold-{k}")) for k in range(FOLDS))
        show(f"{site}, cross-validated by plot", parts)


def folds_adapted() -> None:
    for site in OPTIONS.sites:
        parts = (
            scored(site, plots_of(site, k, held=True), model=model(f"fold-{k}"), fusion={"adapt": "on"})
            for k in range(FOLDS)
        )
        show(f"{site}, cross-validated by plot, adapted", parts)


def towns() -> None:
    show("socal-val, shipped weights", [scored("socal-val")])


def scratch() -> None:
    show("teak, model=scratch", [scored("teak", model="scratch")])


def left_out() -> None:
    for site in OPTIONS.sites:
        show(f"{site}, left out", [scored(site, model=model(f"without-{site}"))])


def adapted() -> None:
    for site in OPTIONS.sites:
        show(f"{site}, left out, adapted", [scored(site, model=model(f"without-{site}"), fusion={"adapt": "on"})])


def tuned() -> None:
    start = model("without-teak")
    parts = (
        scored("teak", plots_of("teak", k, held=True), model=start, labels=str(plots_of("teak", k, held=False)))
        for k in range(FOLDS)
    )
    show("teak, left out, then labels=, cross-validated by plot", parts)


if __name__ == "__main__":
    every = (height, folds, folds_adapted, towns, scratch, left_out, adapted, tuned)
    rows = {row.__name__.replace("_", "-"): row for row in every}
    print("| Case | Precision | Recall | F1 |\n|---|---|---|---|")
    for name in OPTIONS.rows or rows:
        rows[name]()
