"""What corrections cost, and how many ids stay. Name tables to remake only those.

`cost` needs --survey: LiDAR of several tiles.
"""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import laspy
import numpy as np
import pyogrio
import shapely
from surveys import parser, run

from crownflow.processes import usage_by_stage

SHIFT = (0.48, -0.36)  # metres: 0.6 in all


def second_flight(survey: Path, folder: Path) -> Path:
    """Half of the pulses, a little aside."""
    (folder / "lidar").mkdir(parents=True, exist_ok=True)
    for path in sorted((survey / "lidar").glob("*.laz")):
        if not (folder / "lidar" / path.name).exists():
            cloud = laspy.read(path)
            pulse = np.cumsum(np.asarray(cloud.return_number) <= 1)
            cloud.points = cloud.points[np.random.default_rng(0).random(pulse[-1] + 1)[pulse] < 0.5]
            cloud.x, cloud.y = cloud.x + SHIFT[0], cloud.y + SHIFT[1]
            cloud.write(folder / "lidar" / path.name)
    return folder


def kept_ids(label: str, first: Path, second: Path, shift: tuple[float, float] = (0, 0)) -> str:
    """Crowns are compared after the known shift is taken out."""
    old, new = (pyogrio.read_dataframe(each / "trees.gpkg", layer="crowns") for each in (first, second))
    then, now = old.translate(*shift).to_numpy(), new.geometry.to_numpy()
    i, j = shapely.STRtree(then).query(now, "intersects")
    iou = shapely.area(shapely.intersection(now[i], then[j])) / shapely.area(shapely.union(now[i], then[j]))
    same = new.tree_id.to_numpy()[i] == old.tree_id.to_numpy()[j]
    kept = new.tree_id.isin(old.tree_id).sum()
    # Another tree's: its crown is not the old one's, or that has a twin under another id.
    wrong = kept - (same & (iou >= 0.2) & ~np.isin(j, j[(iou >= 0.5) & ~same])).sum()
    return f"| {label} | {len(new):,} | {kept:,} | {same[iou >= 0.5].mean():.1%} of {(iou >= 0.5).sum():,} | {wrong} |"


def ids(data: Path, work: Path, _: Path | None) -> Iterator[str]:
    yield (
        "| Then and now | Trees | With an old id | Of those with an IoU of 0.5 | Another tree's id |\n"
        + "|---" * 5
        + "|"
    )
    for site in ("teak", "lidarhd"):
        first = run(data / site, work / f"{site}-first", "inventory", detector="maxima")
        second = run(data / site, work / f"{site}-second", "inventory", previous=str(first.results))
        yield kept_ids(f"`{site}`: `maxima`, then the default", first.results, second.results)
        alone = shutil.copytree(data / site / "lidar", work / f"{site}-lidar" / "lidar", dirs_exist_ok=True).parent
        crs = first.plan.survey.frame.crs
        before = run(alone, work / f"{site}-before", "inventory", crs=crs).results
        flight = second_flight(data / site, work / f"{site}-flight")
        after = run(flight, work / f"{site}-after", "inventory", crs=crs, previous=str(before)).results
        yield kept_ids(f"`{site}`: half the pulses, 0.6 m aside", before, after, SHIFT)


def cost(_: Path, work: Path, survey: Path | None) -> Iterator[str]:
    assert survey, "Name a large survey with --survey."
    shutil.rmtree(results := work / "cost", ignore_errors=True)

    def timed(label: str) -> str:
        started = time.monotonic()
        run(survey, results)
        seconds = time.monotonic() - started
        times.append(seconds)
        megabytes = max(usage.megabytes for usage in usage_by_stage(results / "logs").values())
        return f"| {label} | {seconds:.1f} | {seconds / times[0]:.2f} | {megabytes:,.0f} |"

    times: list[float] = []
    yield "| Run | Time, s | Against the first | Largest job, MB |\n" + "|---" * 4 + "|"
    yield timed("The first")
    crowns, rng = pyogrio.read_dataframe(results / "trees.gpkg", layer="crowns"), np.random.default_rng(0)
    for count in (1, 25_000, 50_000, 100_000):
        # A third each of outlines, points and false trees.
        chosen = crowns.geometry.iloc[np.resize(rng.permutation(len(crowns)), count)]
        shapes = shapely.points(chosen.centroid.get_coordinates().to_numpy() + rng.normal(0, 0.7, (count, 2)))
        shapes[::3] = shapely.buffer(shapes[::3], 2, quad_segs=4)
        is_false = np.arange(count) % 3 == 2
        for layer, rows in (("trees", ~is_false), ("not_trees", is_false)):
            table = gpd.GeoDataFrame({"note": ["checked"] * rows.sum()}, geometry=shapes[rows], crs=crowns.crs)
            pyogrio.write_dataframe(table, results / "corrections.gpkg", layer)
        yield timed(f"Again, with {count:,} corrections")


def main() -> None:
    arguments, tables = parser(__doc__), {"ids": ids, "cost": cost}
    arguments.add_argument("tables", nargs="*", help=f"of {', '.join(tables)}")
    arguments.add_argument("--survey", type=lambda text: Path(text).resolve())
    options = arguments.parse_args()
    for name in options.tables or tables:
        for line in tables[name](options.data, options.work, options.survey):
            print(line, flush=True)


if __name__ == "__main__":
    main()
