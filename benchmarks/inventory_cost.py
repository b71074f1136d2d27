"""The CPU time that stems, a register and change add to a run, without that of the earlier survey's own steps.

    python benchmarks/inventory_cost.py SURVEY OUT [--detector maxima]

The survey serves as its own earlier one, and every fifth tree as its register. OUT must not exist yet. Run a small
survey once before, so that the kernels are compiled.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import geopandas as gpd

from crownflow.runtime.launch import workflow_folder
from crownflow.usage import usage_by_stage


def cpu_seconds(survey: Path, out: Path, *flags: object) -> float:
    """Jobs that the warm process forks are no children of the run, so their logs are added."""
    started, before = time.time(), sum(os.times()[2:4])
    command = [sys.executable, "-m", "crownflow.cli", "run", survey, "--results", out, "--cores", 1, *flags]
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    warm = {path.stem for path in (workflow_folder() / "scripts").glob("*.py") if "hand_over()" in path.read_text()}
    logged = sum(usage.cpu_seconds for rule, usage in usage_by_stage(out / "logs", started).items() if rule in warm)
    return sum(os.times()[2:4]) - before + logged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("survey", type=Path)
    parser.add_argument("out", type=Path)
    arguments, flags = parser.parse_known_args()
    survey, out = arguments.survey, arguments.out
    if out.exists():
        parser.error(f"{out} exists, so not all jobs would run")
    whole, idle = cpu_seconds(survey, out, *flags), cpu_seconds(survey, out, *flags)
    added = {"stems": cpu_seconds(survey, out, *flags, "--forcerun", "stems", "--until", "stems") - idle}
    trees = gpd.read_parquet(out / "trees.parquet")[::5]
    trees.get_coordinates().assign(dbh_cm=trees.height_m * 2).to_csv(out / "known.csv", index=False)
    added["register"] = cpu_seconds(survey, out, *flags, "--register", out / "known.csv", "--until", "stems_fit") - idle
    flags += ["--earlier", survey, "--until"]
    cpu_seconds(survey, out, *flags, "earlier_inventory", "earlier_mosaics")
    added["change"] = cpu_seconds(survey, out, *flags, "change") - idle
    without = whole - added["stems"]
    print(f"Without these steps: {without:.1f} s")
    for name, seconds in (added | {"together": sum(added.values())}).items():
        print(f"{name}: {seconds:.1f} s, {seconds / without:.0%}")


if __name__ == "__main__":
    main()
