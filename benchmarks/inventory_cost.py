"""The CPU time that stems, a register and change add to a run's jobs, without the earlier survey's own steps.

    python benchmarks/inventory_cost.py SURVEY OUT [--detector maxima]

The survey serves as its own earlier one, and the register has 3,000 rows a square kilometre. OUT must not exist yet.
Run a small survey once before, so that the kernels are compiled.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from crownflow.config.loading import load_config
from crownflow.processes import usage_by_stage
from crownflow.survey.catalogue import open_survey

ROWS_PER_M2 = 0.003
PARTS = {
    "stems": ("stems",),
    "register": ("register", "stems_fit"),
    "change": ("change_shift", "change_verdicts", "change"),
}


def write_register(survey: Path, path: Path) -> None:
    rng, opened = np.random.default_rng(0), open_survey(load_config({"data": survey}))
    xy = np.vstack([rng.uniform(box[:2], box[2:], (round(box.area * ROWS_PER_M2), 2)) for box in opened.footprints])
    rows = pd.DataFrame(xy / opened.frame.unit, columns=["x", "y"])
    rows.assign(dbh_cm=rng.uniform(20, 80, len(xy))).round(2).to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("survey", type=Path)
    parser.add_argument("out", type=Path)
    arguments, flags = parser.parse_known_args()
    survey, out = arguments.survey, arguments.out
    out.mkdir(parents=True)
    write_register(survey, out / "known.csv")
    flags += ["--results", out, "--cores", "1", "--register", out / "known.csv", "--earlier", survey]
    subprocess.run([sys.executable, "-m", "crownflow.cli", "run", survey, *flags], check=True, capture_output=True)
    seconds = {rule: usage.cpu_seconds for rule, usage in usage_by_stage(out / "logs").items()}
    added = {part: sum(seconds.pop(rule, 0) for rule in rules) for part, rules in PARTS.items()}
    print(f"The other jobs: {sum(seconds.values()):.1f} s")
    for part, cost in (added | {"together": sum(added.values())}).items():
        print(f"{part}: {cost:.1f} s, {cost / sum(seconds.values()):.0%}")


if __name__ == "__main__":
    main()
