"""Fit the shipped equation for the stems of open-grown trees, on the west of Berlin's register.

The east is left for benchmarks/stems.py to score. The equation does not read the crown's diameter, so it suits any
detector; this one only says where the tops are.
"""

import argparse
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from crownflow.files import read_arrays, write_json
from crownflow.inventory.table import Trees
from crownflow.plan.start import make_plan
from crownflow.postprocess.stems.calibration import fit_equation, sample_of
from crownflow.postprocess.stems.equations import (
    FOREST,
    OPEN_GROWN_FILE,
    PREDICTORS,
    REGIONAL_ERROR,
    Equation,
    Fit,
    is_crowded,
)

WEST_OF = 388_990  # short of both the middle of the survey and the median of its stems


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public surveys")
    parser.add_argument("work", type=Path, help="for the run's results")
    parser.add_argument("--detector", default="maxima")
    arguments = parser.parse_args()
    survey, results = arguments.data.resolve() / "berlin", arguments.work.resolve()
    config = {"results": results, "detector": arguments.detector, "register": survey / "register.csv"}
    flags = [f"--{key}={value}" for key, value in config.items()]
    subprocess.run([sys.executable, "-m", "crownflow.cli", "run", survey, *flags, "--until", "register"], check=True)

    plan = make_plan(config | {"data": survey})
    kept = results / "work" / "filter" / "kept" / plan.detector
    batches = (
        (Trees.load(kept / f"{name}.npz"), plan.batch(name).all_layers([results / "rasters" / "masks" / name]))
        for name in plan.batches
    )
    sample = sample_of(read_arrays(results / "work" / "register" / "rows.npz"), batches)
    sample = replace(sample, species=np.full(len(sample), ""))[sample.xy[:, 0] < WEST_OF]
    free = tuple(name for name in PREDICTORS if name != "log_crown_diameter")
    equation, scores = fit_equation(sample, Equation(1.0, {"log_height": 0.8}, (1, 1)), free)
    slopes = {name: round(slope, 4) for name, slope in equation.slopes.items()}
    low, high = (round(times, 3) for times in equation.interval)
    shipped = Equation(round(equation.intercept, 4), slopes, (low, high), REGIONAL_ERROR)
    write_json(OPEN_GROWN_FILE, asdict(Fit(1, "stems", shipped, ["open"], len(sample), scores)))

    crowded = sample[is_crowded(sample.predictors)]
    misfit = np.log(crowded.dbh / FOREST.diameter(crowded.predictors))
    print(f"{OPEN_GROWN_FILE}: {len(sample)} stems, {scores}")
    print(
        f"{len(crowded)} crowded stems about the forest equation: mean {misfit.mean():.2f}, spread {misfit.std():.2f}"
    )


if __name__ == "__main__":
    main()
