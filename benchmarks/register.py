"""Berlin's register against its canopy model, with rows added on bare ground, and once more with all rows shifted.

The truth is read from the publisher's raster, and not from Crownflow's layers.
"""

import numpy as np
import pandas as pd
import pyogrio
import rasterio
from scipy import ndimage
from surveys import parser, run, share

from crownflow.files import read_json

ADDED, BARE_WITHIN, TALL = 500, 3, 6.0  # rows; pixels of 1 m; metres
SHIFTS = [(0.0, 0.0), (-4.0, 3.0)]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--detector", default="auto")
    arguments = options.parse_args()
    berlin, rng = arguments.data / "berlin", np.random.default_rng(0)
    rows = pd.read_csv(berlin / "register.csv")
    with rasterio.open(next(berlin.glob("chm/*.tif"))) as raster:
        heights, transform = raster.read(1, masked=True).filled(0), raster.transform

    def highest_within(reach: int) -> np.ndarray:
        return ndimage.maximum_filter(
            heights, footprint=np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) <= reach
        )

    tall = highest_within(2)[rasterio.transform.rowcol(transform, rows.x, rows.y)] >= TALL
    x, y = rasterio.transform.xy(transform, *rng.choice(np.argwhere(highest_within(BARE_WITHIN) == 0), ADDED).T)
    whole = pd.concat([rows, pd.DataFrame({"x": x, "y": y})])
    print("| Shift | Measured | Bare ground: not_seen | Under canopy of 6 m: not_seen | Under it: found |")
    for number, (east, north) in enumerate(SHIFTS):
        arguments.work.mkdir(parents=True, exist_ok=True)
        whole.assign(x=whole.x + east, y=whole.y + north).to_csv(
            path := arguments.work / f"rows-{number}.csv", index=False
        )
        done = run(
            berlin, arguments.work / "berlin", "register", cores=1, register=str(path), detector=arguments.detector
        )
        status = pyogrio.read_dataframe(done.results / "register.gpkg", layer="register").status.to_numpy()
        real, added = status[: len(rows)][tall], status[len(rows) :]
        measured = read_json(done.results / "work" / "register" / "summary.json")["measured_shift_m"]
        print(
            f"| {east:+g}, {north:+g} | {measured} | {share(added == 'not_seen')} of {len(added)} "
            f"| {share(real == 'not_seen')} of {len(real)} | {share(real == 'found')} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
