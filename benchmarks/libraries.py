"""What the libraries would cost in place of our own code, in CPU seconds, on the data of a run with `maxima`.

    python benchmarks/libraries.py SURVEY WORK

SURVEY has LiDAR of about 1 km². A share is of the CPU time of the run's jobs, or else of the command that is named.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyogrio
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from skimage import segmentation
from surveys import Run, run

from crownflow.detectors.crowns import local_maxima, watershed
from crownflow.geometry.filters import blur
from crownflow.geometry.matching import most_pairs, pairs_within
from crownflow.inventory.exports.geojson import write_geojson
from crownflow.inventory.exports.stream import Inventory, open_inventory
from crownflow.processes import usage_by_stage

IMPORTS = "import numpy as np; import crownflow.evaluation.run; from crownflow.geometry.matching import most_pairs"
ONE_PAIR = "most_pairs(np.array([0]), np.array([0]), np.ones(1), (3000, 3000))"
CALLS_A_TILE = 2  # `maxima` floods both the envelope and the canopy


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def children() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def command_seconds(*arguments: object) -> float:
    start = children()
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    return children() - start


def show(name: str, ours: float, theirs: float, whole: float, note: str = "") -> None:
    print(f"| {name} | {ours:.2f} | {theirs:.2f} | {(theirs - ours) / whole:+.0%} | {note} |", flush=True)


def flooding(done: Run, whole: float) -> None:
    chm = np.nan_to_num(max((layers["chm"] for _, layers in done.tiles), key=np.size))
    calls = CALLS_A_TILE * sum(layers["chm"].size for _, layers in done.tiles) / chm.size
    surface = blur(chm, 0.6)
    canopy, tops = surface > 0.2, local_maxima(surface, chm >= 3, 2.2, 0.06)
    markers = np.zeros(chm.shape, np.int32)
    markers[tuple(tops.T)] = np.arange(1, len(tops) + 1)
    watershed(surface, canopy, tops)  # loads the kernel
    ours = seconds(lambda: watershed(surface, canopy, tops))
    theirs = seconds(lambda: segmentation.watershed(-surface, markers, mask=canopy))
    show("Watershed", calls * ours, calls * theirs, whole)


def geojson(done: Run, inventory: Inventory) -> None:
    path = done.results / "crowns.geojson"
    whole = command_seconds("-m", "crownflow.cli", "export", done.results, path, "--crowns")

    def own() -> None:
        with path.open("w", encoding="utf-8") as out:
            write_geojson(inventory, out, crowns=True)

    def by_gdal() -> None:
        table = pa.Table.from_batches(inventory.batches()).drop_columns("geometry")
        shape = {"geometry_name": "crown", "geometry_type": "Polygon", "crs": inventory.crs}
        pyogrio.write_arrow(table, path, layer_options={"RFC7946": "YES"}, **shape)

    show("GeoJSON", seconds(own), seconds(by_gdal), whole, "of `crownflow export --crowns`")


def matching(done: Run, copies: int) -> None:
    """Copies of the trees against themselves, moved by 2 m at random and with a tenth missing on each side."""
    trees, rng = done.trees, np.random.default_rng(0)
    places = np.vstack([np.column_stack([trees.x, trees.y + copy * np.ptp(trees.y)]) for copy in range(copies)])
    found, truth = (places[rng.random(len(places)) < 0.9] for _ in range(2))
    truth = truth + rng.normal(0, 2, truth.shape)
    files = [done.results / "found.gpkg", done.results / "truth.gpkg"]
    for path, points in zip(files, (found, truth)):
        shapes = shapely.to_wkb(shapely.points(points))
        pyogrio.raw.write(path, shapes, [], [], layer="trees", geometry_type="Point", crs=done.plan.survey.frame.crs)
    pairs, shape = pairs_within(found, truth, 6), (len(found), len(truth))

    def own() -> int:
        return len(most_pairs(pairs.found, pairs.reference, pairs.misfit, shape))

    def by_scipy() -> None:
        # It must match every row, so each gets a costly column of its own.
        every = np.arange(len(found))
        cost = np.r_[pairs.misfit + 1, np.full(len(found), 7.0 * min(shape))]
        graph = csr_array((cost, (np.r_[pairs.found, every], np.r_[pairs.reference, len(truth) + every])))
        assert (min_weight_full_bipartite_matching(graph)[1] < len(truth)).sum() == count

    count = own()  # also compiles it
    # Ours needs numba, which the command would not load otherwise.
    loading = command_seconds("-c", f"{IMPORTS}; {ONE_PAIR}") - command_seconds("-c", IMPORTS)
    whole = command_seconds("-m", "crownflow.cli", "evaluate", *files)
    show("Matching", loading + seconds(own), seconds(by_scipy), whole, f"of `crownflow evaluate`, {len(found):,} trees")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("survey", type=Path)
    parser.add_argument("work", type=Path)
    options = parser.parse_args()
    done = run(options.survey.resolve(), options.work.resolve(), cores=1, detector="maxima", filter="off")
    whole = sum(usage.cpu_seconds for usage in usage_by_stage(done.results / "logs").values())
    print(f"The jobs took {whole:.1f} s.\n\n| | Ours, s | The library, s | Slower by | |\n|---|---|---|---|---|")
    flooding(done, whole)
    with open_inventory(done.results / "trees.parquet") as inventory:
        geojson(done, inventory)
    for copies in (1, 4):
        matching(done, copies)


if __name__ == "__main__":
    main()
