"""Stem diameters against measured ones, for the trees whose point lies within 2 m of a stem.

Each survey is halved at the median x of its stems. The west may teach, as `register`, and the east is scored.
"""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from surveys import parser, run, share

from crownflow.files import read_json

NEAR = 2.0  # metres


def stems_of(survey: Path) -> pd.DataFrame:
    if (survey / "register.csv").exists():
        return pd.read_csv(survey / "register.csv").dropna(subset="dbh_cm")
    stems = gpd.read_file(survey / "stems.gpkg", layer="trees")
    stems = stems[~stems.status.str.contains("dead", case=False)].dropna(subset="dbh_cm")
    return stems[["species", "dbh_cm"]].join(stems.get_coordinates())


def score(results: Path, stems: pd.DataFrame) -> str:
    trees = gpd.read_parquet(results / "trees.parquet").dropna(subset="dbh_cm")
    distance, nearest = KDTree(stems[["x", "y"]]).query(trees.get_coordinates())
    trees, measured = trees[distance <= NEAR], stems.dbh_cm.to_numpy()[nearest[distance <= NEAR]]
    error = trees.dbh_cm - measured
    covered = (trees.dbh_low_cm <= measured) & (measured <= trees.dbh_high_cm)
    used = ", ".join(f"{name} {count}" for name, count in trees.stem_equation.value_counts().items())
    return f"{used} | {np.sqrt((error**2).mean()):.1f} | {error.mean():+.1f} | {share(covered)} | {measured.std():.1f}"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--detector", default="auto")
    options.add_argument("--surveys", nargs="+", default=["berlin", "luquillo", "osbs-2019"])
    arguments = options.parse_args()
    print("| Survey | Stems | Trees by equation | RMSE, cm | Bias, cm | In the 80% interval | RMSE of the mean |")
    for name in arguments.surveys:
        survey, results = arguments.data / name, arguments.work / name
        stems = stems_of(survey)
        west = stems.x < stems.x.median()
        enough = len(stems) > 200  # NEON's few are all scored, and none teaches
        run(survey, results, "inventory", cores=1, detector=arguments.detector)
        print(f"| {name} | none | {score(results, stems[~west] if enough else stems)} |", flush=True)
        if enough:
            stems[west].to_csv(taught := arguments.work / f"{name}-west.csv", index=False)
            run(survey, results, "inventory", cores=1, detector=arguments.detector, register=str(taught))
            print(f"| {name} | west | {score(results, stems[~west])} |")
            print(f"  cross-validated in the west: {read_json(results / 'model' / 'stems.json')['cross_validation']}")


if __name__ == "__main__":
    main()
