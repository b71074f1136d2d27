"""Peak memory of scoring a generated inventory against a reference of as many trees.

python benchmarks/scoring.py WORK --trees 724000
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely

from crownflow.inventory.table import Trees
from crownflow.inventory.writing import write_inventory
from crownflow.survey.frame import Frame

CRS, SPACING = "EPSG:32611", 7.6  # metres between trees, as in the large survey of speed.py
SCORE = """
import sys
from crownflow.cli import main
from crownflow.processes import usage_line
main(["evaluate", *sys.argv[1:]])
print(usage_line(0).split(", ", 1)[1])
"""


def generate(work: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    places = np.divmod(np.arange(count), round(count**0.5))
    x, y = np.array(places) * SPACING + rng.normal(0, 1, (2, count)) + np.array([[3e5], [4e6]])
    radius = rng.uniform(1, 4, count)
    Trees.discs(x, y, radius, rng.uniform(3, 40, count), rng.random(count)).save(work / "trees.npz")
    write_inventory([work / "trees.npz"], Frame(CRS), "maxima", work / "trees.gpkg", work / "trees.parquet")
    x, y = rng.normal([x, y], 0.7)
    references = {"points": shapely.points(x, y), "boxes": shapely.box(x - radius, y - radius, x + radius, y + radius)}
    for name, shapes in references.items():
        kind = shapes[0].geom_type
        pyogrio.raw.write(
            work / f"{name}.gpkg", shapely.to_wkb(shapes), [], [], layer="trees", crs=CRS, geometry_type=kind
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work", type=Path, help="for the generated files, which are reused")
    parser.add_argument("--trees", type=int, default=724_000)
    arguments = parser.parse_args()
    if not (work := arguments.work / str(arguments.trees)).exists():
        generate(work, arguments.trees)
    for name in ("points", "boxes"):
        files = [work / "trees.gpkg", work / f"{name}.gpkg", "--matches", work / "matches.gpkg"]
        output = subprocess.check_output([sys.executable, "-c", SCORE, *files], text=True)
        print(f"{arguments.trees:,} crowns against {name}: {output.splitlines()[-1]}", flush=True)


if __name__ == "__main__":
    main()
