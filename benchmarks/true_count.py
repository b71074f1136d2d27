"""How often the interval of the true count holds the truth, over many draws of plots.

`luquillo` has every crown outlined. On `berlin` the city's register plays the truth: it lacks the private trees, so the
ratio swings wildly from plot to plot, which is a hard case.
"""

import geopandas as gpd
import numpy as np
import pandas as pd
from surveys import parser, run

from crownflow.evaluation.true_count import MIN_PLOTS, ratio_estimate
from crownflow.inventory.zones import members
from crownflow.learning.random_plots import all_plots

DRAWS, COUNTS = 4000, (10, 20, 40)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--detector", default="auto")
    arguments = options.parse_args()
    outlines = gpd.read_file(arguments.data / "luquillo" / "reference.gpkg", layer="trees")
    cases = [
        ("luquillo", 25, outlines.centroid.get_coordinates()),
        ("berlin", 50, pd.read_csv(arguments.data / "berlin" / "register.csv")),
    ]
    rng = np.random.default_rng(0)
    print("| Survey | Plots | Draws with an estimate | Interval holds the truth | Median half-width |")
    for name, side, truth in cases:
        done = run(arguments.data / name, arguments.work / name, "inventory", cores=1, detector=arguments.detector)
        plots, found = all_plots(done.plan.survey.footprints, side), gpd.read_parquet(done.results / "trees.parquet")
        true, detected = (
            np.bincount(members(plots, xy.x.to_numpy(), xy.y.to_numpy())[0], minlength=len(plots))
            for xy in (truth, found.get_coordinates())
        )
        for count in COUNTS:
            draws = [rng.choice(len(plots), count, replace=False) for _ in range(DRAWS)]
            draws = [rows for rows in draws if np.count_nonzero(true[rows] * detected[rows]) >= MIN_PLOTS]
            _, low, high = np.transpose([ratio_estimate(true[r], detected[r], len(found), len(plots)) for r in draws])
            holds, width = ((low <= true.sum()) & (true.sum() <= high)).mean(), np.median(high - low) / 2 / true.sum()
            print(f"| {name} | {count} of {len(plots):,} | {len(draws) / DRAWS:.0%} | {holds:.1%} | {width:.0%} |")


if __name__ == "__main__":
    main()
