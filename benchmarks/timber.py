"""Both phases of TIMBER through the workflow: the domes' precision, recall and F1 before and after the filter.

As in the paper, the filter learns where buildings are mapped, and is scored on other ground. A tree counts within 4 m.
Name surveys to run only those: delft, lidarhd, berlin.
"""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from filter import open_town
from rasterio.features import rasterize
from scipy import ndimage
from sites import paper
from surveys import Run, parser, run

from crownflow.detectors import maxima
from crownflow.detectors.maxima import Maxima
from crownflow.evaluation.scoring import evaluate
from crownflow.evaluation.settings import Evaluation
from crownflow.layers.store import Layers
from crownflow.learning.model import read_card
from crownflow.survey.vectors.annotations import read_annotations

DISTANCE = 4
CASES: dict[str, dict[str, Any]] = {
    "the paper's file": paper("timber"),
    "the same, roads label nothing": paper("timber", cnn_filter={"road_reach": None}),
    "defaults on nhm": {"detector": "dome", "filter": "on", "dome": {"layer": "nhm"}},
    "defaults": {"detector": "dome"},
}
HIDDEN_ROOFS = {"masks": {"building_class": False}}  # class 6 is the truth
arguments = parser(__doc__)
arguments.add_argument("surveys", nargs="*", default=["delft", "lidarhd", "berlin"])
OPTIONS = arguments.parse_args()
WORK = OPTIONS.work / "timber"


def write_reference(path: Path, points: np.ndarray, ground: shapely.Geometry, crs: str) -> str:
    if not path.exists():
        inside = points[shapely.intersects(ground, points)]
        gpd.GeoDataFrame({"plot": ["a"] * len(inside)}, geometry=inside, crs=crs).to_file(path, layer="trees")
        gpd.GeoDataFrame({"plot": ["a"]}, geometry=[ground], crs=crs).to_file(path, layer="plots")
    return str(path)


def classed_trees(name: str, learned_on: shapely.Geometry) -> str:
    """A model-labelled reference: the tops of the canopy that the survey's own classes call trees."""
    site, _ = open_town(OPTIONS.data / name)
    grid, canopy = site.layers.grid, ndimage.binary_closing(site.tree, iterations=2) & ~site.roof
    tops = maxima.detect(Layers(grid, {"chm": site.layers["nhm"] * canopy}), Maxima(smoothing=0.8, envelope=0))
    ground = shapely.box(*grid.bounds) - learned_on
    return write_reference(WORK / f"{name}.gpkg", shapely.points(tops.x, tops.y), ground, site.layers.frame.crs)


def show(name: str, case: str, done: Run) -> None:
    reference = read_annotations(done.plan.reference, done.plan.survey.frame)
    before = evaluate(done.trees, reference, match_distance=DISTANCE, settings=Evaluation(bootstrap=0)).metrics
    both = (" / ".join(f"{row[key]:.2f}" for key in ("precision", "recall", "f1")) for row in (before, done.metrics))
    origin = read_card(Path(done.config.get("model") or done.results / "model"), "filter").origin[-1]
    print(f"| {name}, {len(reference.trees)} trees | {case} | {' | '.join(both)} | {origin} |", flush=True)


def scored(survey: Path, reference: str, **settings: Any) -> Run:
    return run(survey, WORK / f"{survey.name}-run", cores=1, reference=reference, match_distance=DISTANCE, **settings)


def delft() -> None:
    """Its footprints cover only the centre."""
    survey = OPTIONS.data / "delft"
    mapped = gpd.read_file(survey / "buildings.sqlite").geometry.make_valid().union_all().convex_hull
    reference = classed_trees("delft", mapped)
    for case, settings in CASES.items():
        show("delft", case, scored(survey, reference, **settings | HIDDEN_ROOFS))


def lidarhd() -> None:
    """It has no footprints or roads, so class 6 in its western third stands in for a map."""
    survey, reference = OPTIONS.data / "lidarhd", classed_trees("lidarhd", shapely.box(0, 0, 770_550, 1e7))
    west = {"lidar": str(survey / "lidar" / "*_77050_*")}
    for case in ("the paper's file", "defaults on nhm", "defaults"):
        learned = run(survey, WORK / "lidarhd-west", "train_filter", cores=1, inputs=west, **CASES[case])
        model = str(learned.results / "model")
        show("lidarhd", case, scored(survey, reference, model=model, **CASES[case] | HIDDEN_ROOFS))


def generated_roofs(footprints: np.ndarray, raster: rasterio.DatasetReader) -> np.ndarray:
    """Heights of flat and hipped roofs, with chimneys and lift shafts."""
    random, count = np.random.default_rng(0), len(footprints) + 1
    house = rasterize(zip(footprints, range(1, count)), raster.shape, transform=raster.transform, dtype="int32")
    inward = ndimage.distance_transform_edt(ndimage.minimum_filter(house, 3) == ndimage.maximum_filter(house, 3))
    slope = random.uniform(0.3, 1.2, count) * (random.random(count) < 0.6)
    eaves = np.minimum(random.uniform(8, 24, count), np.append(0, 3 + shapely.area(footprints) / 10))  # sheds are low
    seeds = random.uniform(0.5, 3, house.shape) * (random.random(house.shape) < 0.003)
    roof = eaves[house] + np.minimum(inward * slope[house], 6) + ndimage.maximum_filter(seeds, 2)
    return np.where(house > 0, roof + random.normal(0, 0.05, house.shape), 0).astype(np.float32)


def berlin() -> None:
    """Only the western third is mapped. The rest is scored on its planted roads and on all its roofs."""
    source, survey = OPTIONS.data / "berlin", WORK / "berlin-with-roofs"
    buildings = gpd.read_file(source / "buildings.gpkg").geometry.make_valid()
    with rasterio.open(source / "chm" / "vegetation_height.tif") as raster:
        left, bottom, right, top = raster.bounds
        west = shapely.box(left, bottom, left + (right - left) / 3, top)
        if not survey.exists():
            (survey / "chm").mkdir(parents=True)
            heights = np.maximum(raster.read(1, masked=True).filled(0), generated_roofs(buildings.to_numpy(), raster))
            with rasterio.open(survey / "chm" / "heights.tif", "w", **raster.profile) as written:
                written.write(heights, 1)
            for name, shapes in (("buildings", buildings), ("roads", gpd.read_file(source / "roads.gpkg").geometry)):
                shapes.clip(west, keep_geom_type=True).to_file(survey / f"{name}.gpkg")
    trees, plots = (gpd.read_file(source / "reference.gpkg", layer=layer) for layer in ("trees", "plots"))
    ground = (plots.union_all() | buildings.union_all()) - west
    reference = write_reference(WORK / "berlin.gpkg", trees.geometry.to_numpy(), ground, trees.crs)
    for case, settings in CASES.items():
        show("berlin", case, scored(survey, reference, **settings))


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    print("| Survey | Case | Domes: precision / recall / F1 | Filtered | The filter learned from |")
    for survey_name in OPTIONS.surveys:
        {"delft": delft, "lidarhd": lidarhd, "berlin": berlin}[survey_name]()
