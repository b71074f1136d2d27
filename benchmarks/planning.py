"""How long Snakemake takes to plan a survey of many tiles: with cold headers, and again with warm ones."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from crownflow.demo.laser import POINT
from crownflow.demo.writing import write_points
from crownflow.runtime.launch import workflow_folder

TILE = 1000


def write_survey(folder: Path, side: int) -> None:
    """One file a tile, with only enough points to span it."""
    points = np.zeros(121, POINT)
    across, up = np.mgrid[0.5 : TILE - 0.5 : 11j, 0.5 : TILE - 0.5 : 11j].reshape(2, -1)
    for col, row in np.ndindex(side, side):
        points["x"], points["y"] = 400_000 + col * TILE + across, 5_000_000 + row * TILE + up
        write_points(folder / "lidar" / f"{col}_{row}.laz", points)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="tiles along each side")
    side = parser.parse_args().side
    with tempfile.TemporaryDirectory() as folder:
        write_survey(Path(folder, "survey"), side)
        command = [sys.executable, "-m", "snakemake", "--snakefile", workflow_folder() / "Snakefile", "-n", "-c1"]
        command += ["--quiet", "rules", "--config", f"data={folder}/survey", f"results={folder}/out", "filter=off"]
        for label in ("cold", "warm"):
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            print(f"{side**2} tiles, {label}: {time.perf_counter() - start:.1f} s", flush=True)
