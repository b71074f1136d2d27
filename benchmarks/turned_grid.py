"""How many trees change when the same clouds come in another CRS, in feet, whose cells fall differently."""

from pathlib import Path

import laspy
import numpy as np
import pyogrio
import pyproj
from scipy.spatial import KDTree
from surveys import parser, run

SITES = {"teak": "EPSG:32611", "osbs": "EPSG:32617", "mlbs": "EPSG:32617", "lidarhd": "EPSG:2154"}
DISTANCES = (1, 2)  # metres


def write_in_feet(paths: list[Path], crs: str, folder: Path) -> None:
    """In a transverse Mercator whose meridian lies a degree away, as that of a state plane might."""
    with laspy.open(paths[0]) as reader:
        lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*reader.header.mins[:2])
    feet = pyproj.CRS(f"+proj=tmerc +lon_0={lon + 1:.2f} +lat_0={lat:.2f} +k=0.9999 +datum=WGS84 +units=us-ft")
    transformer = pyproj.Transformer.from_crs(crs, feet, always_xy=True)
    folder.mkdir(parents=True)
    for path in paths:
        old, header = laspy.read(path), laspy.LasHeader(point_format=6, version="1.4")
        header.add_crs(feet)
        new = laspy.LasData(header)
        new.x, new.y = transformer.transform(np.asarray(old.x), np.asarray(old.y))
        new.z = np.asarray(old.z) * 3937 / 1200
        for field in ("classification", "return_number", "number_of_returns", "withheld"):
            new[field] = np.asarray(old[field])
        new.write(folder / path.name)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--detector", default="auto")
    arguments.add_argument("--sites", nargs="+", default=list(SITES))
    arguments.add_argument("--cores", type=int, default=2)
    options = arguments.parse_args()
    for site in options.sites:
        work, clouds = options.work / site, options.data / site / "lidar"
        if not work.exists():
            write_in_feet(sorted(clouds.iterdir()), SITES[site], work / "feet" / "lidar")
            (work / "metres").mkdir()
            (work / "metres" / "lidar").symlink_to(clouds)
        places = []
        for name in ("metres", "feet"):
            settings = {"detector": options.detector, "crs": SITES[site], "model": "shipped"}
            results = run(work / name, work / f"{name}-results", "inventory", cores=options.cores, **settings).results
            trees = pyogrio.read_dataframe(results / "trees.gpkg", layer="trees")
            places.append(trees.to_crs(SITES[site]).get_coordinates())
        apart = np.concatenate([KDTree(one).query(other)[0] for one, other in (places, places[::-1])])
        shares = ", ".join(f"{np.mean(apart > distance):.1%} within {distance} m" for distance in DISTANCES)
        print(f"{site}: of {len(places[0])} and {len(places[1])} trees, no partner for {shares}", flush=True)


if __name__ == "__main__":
    main()
