"""Street trees on berlin: the ablations and baselines, why the paper's settings fail, tile borders, and rows at scale.

The defaults were chosen on the west half, so the east half is the fairer figure. Name parts to run only those:
runs, roads, no-roads, paper, literal, baselines, borders, scale.
"""

import resource
import time
from dataclasses import replace
from functools import cache

import numpy as np
import shapely
import street_literal
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sites import Site, paper
from surveys import parser, run

from crownflow.detectors import maxima
from crownflow.detectors.maxima import Maxima
from crownflow.detectors.region_growing import RegionGrowing
from crownflow.detectors.region_growing import detection as region_growing
from crownflow.detectors.street import Street
from crownflow.detectors.street import detection as street
from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import HALO, tiles_by_cell
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.postprocess.rows import find_rows, stand_of, summary
from crownflow.postprocess.settings import Rows
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import read_annotations

MIDDLE, DISTANCE = 388_750, 4  # the easting that halves the reference trees, and metres within which one is found
PAPER = paper("street-trees")["street"]
NO_ALIGNMENT = {"use_angle": False, "use_height": False}
ABLATIONS = {
    "defaults": {},
    "angle and height": {"use_height": True},
    "height only": {"use_angle": False, "use_height": True},
    "no alignment": NO_ALIGNMENT,
}
WITHOUT_ROADS = {"no lane term": {"lane_weight": 0}, "no row term": {"row_weight": 0}}
# Each step keeps those before it.
FROM_THE_PAPER = {
    "the paper's file": {},
    "no alignment": NO_ALIGNMENT,
    "contrast in height": {"data_term": "height", "site_spacing": 1.5, "min_contrast": 0.1, "annulus": 2},
    "trees from 2 m": {"min_height": 2, "min_radius": 1.5},
    "road polygons as they are": {"polygon_distance": 0},
}
SCENES = {  # of about 200 trees each, as in the paper
    "free crowns": Bounds(389_150, 5_820_020, 389_850, 5_820_100),
    "touching crowns": Bounds(388_100, 5_820_240, 388_520, 5_820_540),
}
arguments = parser(__doc__)
arguments.add_argument("parts", nargs="*")
OPTIONS = arguments.parse_args()
REFERENCE = OPTIONS.data / "berlin" / "street-trees.gpkg"


@cache
def berlin() -> Site:
    return Site.of(OPTIONS.data / "berlin", OPTIONS.work)


@cache
def reference() -> tuple[np.ndarray, shapely.Geometry]:
    """The stems, and the corridor in which all street trees are known."""
    known = read_annotations(REFERENCE, berlin().run.plan.survey.frame)
    return shapely.get_coordinates(known.trees.geometry.to_numpy()), known.plots[0]


def in_corridor(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.column_stack([x, y])[shapely.intersects_xy(reference()[1], x, y)]


def are_found(stems: np.ndarray, points: np.ndarray) -> np.ndarray:
    distance = cdist(stems, points)
    distance[distance > DISTANCE] = 1e6
    pairs = linear_sum_assignment(distance)
    return np.isin(np.arange(len(stems)), pairs[0][distance[pairs] <= DISTANCE])


def rates(stems: np.ndarray, points: np.ndarray) -> tuple[float, float, float]:
    hits = are_found(stems, points).sum()
    return hits / max(len(points), 1), hits / len(stems), 2 * hits / (len(points) + len(stems))


def show(label: str, trees: Trees) -> None:
    """Precision, recall and F1, then F1 in the west and in the east."""
    stems, points = reference()[0], in_corridor(trees.x, trees.y)
    halves = [rates(*(xy[(xy[:, 0] < MIDDLE) == west] for xy in (stems, points)))[2] for west in (True, False)]
    print(f"| {label} |", " | ".join(f"{value:.3f}" for value in (*rates(stems, points), *halves)), "|", flush=True)


def runs() -> None:
    """Through the workflow."""
    no_roads = {"detector": "street", "street": {"roads": "off"}}
    for name, settings in {"paper": paper("street-trees"), "no-roads": no_roads}.items():
        results = OPTIONS.work / f"street-{name}"
        metrics = run(OPTIONS.data / "berlin", results, cores=1, reference=str(REFERENCE), **settings).metrics
        print(name, {key: metrics[key] for key in ("precision", "recall", "f1")}, flush=True)


def baselines() -> None:
    site, survey = berlin(), berlin().run.plan.survey
    show("`maxima`, all trees", tops := site.trees(maxima.detect, Maxima()))
    for name, known in {"roads": survey.of("roads"), "no roads": []}.items():
        show(f"`region-growing`, {name}", site.trees(region_growing.detect, RegionGrowing(roads=bool(known))))
        rows = find_rows(stand_of([tops], known, survey.frame, Rows()), known, survey.frame, Rows())
        show(f"`maxima`, where `street` is set, {name}", tops[rows.street])


def roads() -> None:
    for name, changes in ABLATIONS.items():
        show(name, berlin().trees(street.detect, Street(roads="on", **changes)))


def no_roads() -> None:
    def lacking(layers: Layers, name: str) -> Trees:
        arrays = layers.arrays | {name: np.zeros(layers.grid.shape, np.uint8)}
        return street.detect(replace(layers, arrays=arrays), Street(roads="off"))

    for name, changes in (ABLATIONS | WITHOUT_ROADS).items():
        show(name, berlin().trees(street.detect, Street(roads="off", **changes)))
    show("no lawns", berlin().trees(lacking, "green"))
    show("no buildings", berlin().trees(lacking, "buildings"))


def kinds_of_crown() -> np.ndarray:
    """How the paper's mask shows each stem's crown. A free one has a patch of its own that a disc could cover."""
    stems, kinds = reference()[0], np.full(len(reference()[0]), "under 5 m", object)
    for tile, layers in berlin().run.tiles:
        patches, _ = ndimage.label(layers["chm"] >= PAPER["min_height"])
        here = np.flatnonzero(tile.core.holds(*stems.T))
        patch = ndimage.maximum_filter(patches, 9)[layers.grid.row_col(*stems[here].T)]
        is_small = np.bincount(patches.ravel())[patch] * layers.grid.pixel**2 <= np.pi * PAPER["max_radius"] ** 2
        is_free = is_small & (np.bincount(patch, minlength=1)[patch] == 1)
        kinds[here[patch > 0]] = np.where(is_free, "free", "touching")[patch > 0]
    return kinds


def from_the_paper() -> None:
    kinds, settings = kinds_of_crown(), PAPER
    print(dict(zip(*np.unique(kinds, return_counts=True))))
    for name, changes in FROM_THE_PAPER.items():
        show(name, trees := berlin().trees(street.detect, Street(**(settings := settings | changes))))
        found = are_found(reference()[0], in_corridor(trees.x, trees.y))
        print("  recall:", ", ".join(f"{kind} {found[kinds == kind].mean():.2f}" for kind in np.unique(kinds)))
    show("the paper's file, no roads", berlin().trees(street.detect, Street(**PAPER | {"roads": "off"})))
    for use in (True, False):
        baseline = RegionGrowing(roads=use, min_height=5, polygon_distance=PAPER["polygon_distance"])
        show(f"`region-growing` on the paper's mask, roads {use}", berlin().trees(region_growing.detect, baseline))


def literal() -> None:
    for name, scene in SCENES.items():
        layers = next(layers for tile, layers in berlin().run.tiles if tile.core.holds(*scene.centre)).around(scene, 25)
        ours = street.detect(layers, Street(**PAPER | {"roads": "off"}))
        cols, rows = street_literal.street_trees(layers["chm"] >= 5, layers["chm"], layers.grid.pixel).T
        stems = reference()[0][scene.holds(*reference()[0].T)]
        for label, (x, y) in {"detector": (ours.x, ours.y), "literal": layers.grid.xy(rows, cols)}.items():
            points = in_corridor(x[scene.holds(x, y)], y[scene.holds(x, y)])
            print(f"{name}, {len(stems)} stems, {label}:", np.round(rates(stems, points), 3), flush=True)


def borders() -> None:
    """The largest tile, whole and cut into tiles of 200 m."""
    tile, layers = max(berlin().run.tiles, key=lambda pair: pair[0].core.area)
    cores = [part.core for parts in tiles_by_cell([tile.core], 200).values() for part in parts]
    for use in ("on", "off"):
        settings = Street(roads=use)
        whole = street.detect(layers, settings)
        whole = whole[tile.core.holds(whole.x, whole.y)]
        parts = [(core, street.detect(layers.around(core, HALO), settings)) for core in cores]
        parts = [trees[core.holds(trees.x, trees.y)] for core, trees in parts]
        cut, owner = Trees.join(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
        pairs = KDTree(np.column_stack([cut.x, cut.y])).query_pairs(2.5, output_type="ndarray")
        same, twice = np.isin(cut.tree_id, whole.tree_id).sum(), (owner[pairs[:, 0]] != owner[pairs[:, 1]]).sum()
        print(f"roads {use}: {len(whole)} trees whole, {len(cut)} cut, {same} the same, {twice} twice at a border")


def scale() -> None:
    """A million generated trees, half in rows and half in a wood of 200 a hectare."""

    def parts():
        rng = np.random.default_rng(0)
        for part in range(100):
            planted = np.mgrid[0:1000:10, 0:1000:20].reshape(2, -1) + rng.normal(0, 0.5, (2, 5000))
            x, y = np.hstack([planted, rng.uniform(1000, 1500, (2, 5000))]) + 2000 * np.c_[list(divmod(part, 10))]
            yield Trees.discs(x, y, np.full(len(x), 3.0), rng.uniform(10, 16, len(x)), np.ones(len(x)))

    start, frame = time.process_time(), Frame("EPSG:25833")
    stand = stand_of(parts(), [], frame, Rows())
    found = summary(stand, find_rows(stand, [], frame, Rows()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{found['trees']} trees, {found['rows']} rows: {time.process_time() - start:.0f} s of CPU, {peak:.2f} GB")


if __name__ == "__main__":
    parts = {"runs": runs, "roads": roads, "no-roads": no_roads, "paper": from_the_paper, "literal": literal}
    parts |= {"baselines": baselines, "borders": borders, "scale": scale}
    for part in OPTIONS.parts or parts:
        parts[part]()
