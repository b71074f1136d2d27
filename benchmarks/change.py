"""Change with a known truth: the pulses of `teak` are split in two, and one part is shifted and has patches felled.

A tree counts as felled if its top lies in a patch. Kept trees should show no growth.
"""

from pathlib import Path

import laspy
import numpy as np
import pyogrio
import shapely
from scipy.interpolate import NearestNDInterpolator
from surveys import parser, run, share

from crownflow.files import read_json

CRS, SHIFT = "EPSG:32611", (1.7, -1.2, 0.6)  # metres east, north and up, of the felled part
PATCH_RADIUS, PATCHES = 6.0, 2  # in each plot of 40 m
EDGE = 1.0  # metres; a top this near the edge of a patch keeps almost half of its crown
# The share of the pulses in the felled part, and of the crowns' returns that it keeps.
CASES = {"halves": (0.5, 1.0), "sparser": (0.2, 1.0), "leaf-off": (0.5, 0.3)}


def split_survey(teak: Path, folder: Path, case: str, seed: int) -> shapely.Geometry:
    """Writes the surveys `standing` and `felled`, and returns the patches before the shift."""
    rng, patches, (pulses_share, foliage) = np.random.default_rng(seed), [], CASES[case]
    for path in sorted(teak.glob("lidar/*.laz")):
        cloud = laspy.read(path)
        x, y, z, classes = (np.array(values) for values in (cloud.x, cloud.y, cloud.z, cloud.classification))
        pulse = np.unique(cloud.gps_time, return_inverse=True)[1]
        is_felled_part = (rng.random(pulse.max() + 1) < pulses_share)[pulse]
        centres = rng.uniform(cloud.header.mins[:2] + 6, cloud.header.maxs[:2] - 6, (PATCHES, 2))
        patches.append(shapely.union_all(shapely.buffer(shapely.points(centres), PATCH_RADIUS)))
        ground = NearestNDInterpolator(np.column_stack([x, y])[classes == 2], z[classes == 2])(x, y)
        gone = (z > ground + 0.5) & (shapely.contains_xy(patches[-1], x, y) | (rng.random(len(x)) > foliage))
        # A pulse that ended in a crown now reaches the ground.
        grounded = gone & (np.array(cloud.return_number) == np.array(cloud.number_of_returns))
        standing, felled = cloud[~is_felled_part], cloud[kept := is_felled_part & (~gone | grounded)]
        felled.x, felled.y = x[kept] + SHIFT[0], y[kept] + SHIFT[1]
        felled.z = np.where(grounded, ground, z)[kept] + SHIFT[2]
        felled.classification = np.where(grounded, 2, classes)[kept]
        for name, part in (("standing", standing), ("felled", felled)):
            if not (target := folder / name / "lidar" / path.name).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                part.write(target)
    return shapely.union_all(patches)


def score(results: Path, patches: shapely.Geometry, *, swapped: bool) -> str:
    table = pyogrio.read_dataframe(results / "change.gpkg", layer="change")
    x, y = (table.get_coordinates().to_numpy() - ((0, 0) if swapped else SHIFT[:2])).T
    of_standing = table["tree_id" if swapped else "earlier_tree_id"].notna()
    felled = of_standing & shapely.contains_xy(patches, x, y)
    inner, wanted = of_standing & shapely.contains_xy(patches.buffer(-EDGE), x, y), "new" if swapped else "lost"
    others, growth = table.status[~felled], table.height_change_m.dropna()
    found = read_json(results / "work" / "change" / "shift.json")
    measured = np.array([*found["applied_shift_m"], found["ground_rise_m"]]) * (-1 if swapped else 1)
    cells = [
        f"{share(table.status[felled] == wanted)} of {felled.sum()}",
        f"{share(table.status[inner] == wanted)} of {inner.sum()}",
        f"{share(others.isin(['lost', 'new']))} of {len(others)}",
        share(others == "unsure"),
        f"{growth.median():+.2f}, {growth.mean():+.2f} ± {growth.std():.2f} m",
        f"{np.abs(measured - SHIFT).max():.2f} m",
    ]
    return " | ".join(cells)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--detector", default="auto")
    options.add_argument("--cases", nargs="+", default=[*CASES, "swapped"], choices=[*CASES, "swapped"])
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    print("| Case | Felled: lost | Not at the edge | Others: lost or new | Unsure | Growth | Error of the shift |")
    for case in arguments.cases:
        swapped = case == "swapped"
        folder = arguments.work / f"{'halves' if swapped else case}-{arguments.seed}"
        patches = split_survey(arguments.data / "teak", folder, "halves" if swapped else case, arguments.seed)
        later, earlier = ("standing", "felled") if swapped else ("felled", "standing")
        settings = {"earlier": str(folder / earlier), "crs": CRS, "detector": arguments.detector}
        done = run(folder / later, folder / f"results-{later}", "change", cores=1, **settings)
        print(f"| {case} | {score(done.results, patches, swapped=swapped)} |", flush=True)


if __name__ == "__main__":
    main()
