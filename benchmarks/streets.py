"""Street trees on berlin: the ablations, the baselines, the `street` flag, tile borders, and rows at scale.

The defaults were chosen on the west half, so the east half is the fairer figure. Name parts to run only those:
table, borders, scale.
"""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import shapely
from scipy.spatial import KDTree
from surveys import parser, run

from crownflow.detectors import maxima
from crownflow.detectors.maxima import Maxima
from crownflow.detectors.region_growing import detection as region_growing
from crownflow.detectors.region_growing.settings import RegionGrowing
from crownflow.detectors.street import detection as street
from crownflow.detectors.street.settings import Street
from crownflow.geometry.tiling import HALO, tiles_by_cell
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.postprocess.rows.finding import find_rows, stand_of
from crownflow.postprocess.rows.settings import Rows
from crownflow.postprocess.rows.writing import summary
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import read_annotations

MIDDLE = 388_750  # easting that halves the reference trees
PAPER = {
    "data_term": "mask",
    "min_height": 5,
    "min_radius": 2,
    "max_radius": 8,
    "annulus": 1,
    "min_contrast": 0.2,
    "site_spacing": 0,
    "neighbourhood": 25,
    "overlap_weight": 1,
    "alignment_weight": 3.5,
    "alignment_weight_by_roads": 3.5,
    "row_weight": 0,
    "cover_weight": 0,
}
ABLATIONS = {
    "defaults": {},
    "no row or cover term": {"row_weight": 0, "cover_weight": 0},
    "angle only": {"use_height": False},
    "height only": {"use_angle": False},
    "no alignment": {"use_angle": False, "use_height": False},
    "the paper's settings": PAPER,
}
arguments = parser(__doc__)
arguments.add_argument("parts", nargs="*", default=["table", "borders", "scale"])
OPTIONS = arguments.parse_args()
sys.path.insert(0, str(OPTIONS.data.parent / "tools"))


def berlin():
    return run(OPTIONS.data / "berlin", OPTIONS.work / "berlin", "masks", cores=1)


def table() -> None:
    from score import point_hits

    site = berlin()
    frame, roads = site.plan.survey.frame, site.plan.survey.of("roads")
    reference = read_annotations(OPTIONS.data / "berlin" / "street-trees.gpkg", frame)
    truth, corridor = shapely.get_coordinates(reference.trees.geometry.to_numpy()), reference.plots[0]

    def detected(detect: Callable[[Layers], Trees]) -> Trees:
        found = ((tile, detect(layers)) for tile, layers in site.tiles)
        return Trees.join([trees[tile.core.holds(trees.x, trees.y)] for tile, trees in found])

    def scores(trees: Trees) -> str:
        points, cells = np.column_stack([trees.x, trees.y])[shapely.intersects_xy(corridor, trees.x, trees.y)], []
        for low, high in ((-np.inf, np.inf), (-np.inf, MIDDLE), (MIDDLE, np.inf)):
            found, known = (xy[(xy[:, 0] >= low) & (xy[:, 0] < high)] for xy in (points, truth))
            cells.append(f"{2 * point_hits(found, known, 4) / (len(found) + len(known)):.3f}")
        return " | ".join(cells)

    print("| Method | Roads: all | west | east | No roads: all | west | east |\n|---|---|---|---|---|---|---|")
    for name, changes in ABLATIONS.items():
        both = (detected(partial(street.detect, settings=Street(roads=use, **changes))) for use in ("on", "off"))
        print(f"| `street`, {name} |", " | ".join(map(scores, both)), "|", flush=True)
    both = (detected(partial(region_growing.detect, settings=RegionGrowing(roads=use))) for use in (True, False))
    print("| `region-growing` |", " | ".join(map(scores, both)), "|")
    tops = detected(partial(maxima.detect, settings=Maxima()))
    flagged = (tops[find_rows(stand_of([tops], use, frame, Rows()), use, frame, Rows()).street] for use in (roads, []))
    print("| `maxima`, where `street` is set |", " | ".join(map(scores, flagged)), "|")
    print(f"| `maxima`, all trees | | | | {scores(tops)} |")


def borders() -> None:
    """The largest tile, whole and cut into tiles of 200 m."""
    tile, layers = max(berlin().tiles, key=lambda pair: pair[0].core.area)
    cores = [part.core for parts in tiles_by_cell([tile.core], 200).values() for part in parts]
    for roads in ("on", "off"):
        settings = Street(roads=roads)
        whole = street.detect(layers, settings)
        whole = whole[tile.core.holds(whole.x, whole.y)]
        parts = [(core, street.detect(layers.around(core, HALO), settings)) for core in cores]
        parts = [trees[core.holds(trees.x, trees.y)] for core, trees in parts]
        cut, owner = Trees.join(parts), np.repeat(np.arange(len(parts)), list(map(len, parts)))
        pairs = KDTree(np.column_stack([cut.x, cut.y])).query_pairs(2.5, output_type="ndarray")
        same, twice = np.isin(cut.tree_id, whole.tree_id).sum(), (owner[pairs[:, 0]] != owner[pairs[:, 1]]).sum()
        print(f"roads {roads}: {len(whole)} trees whole, {len(cut)} cut, {same} the same, {twice} twice at a border")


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
    for part in OPTIONS.parts:
        {"table": table, "borders": borders, "scale": scale}[part]()
