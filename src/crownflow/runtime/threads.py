"""Keeping a job's libraries to the threads that it was given."""

import os
import sys

# Snakemake sets those of OpenMP and the BLAS libraries, which torch and Arrow follow. These would take every core.
POOLS = ("RAYON_NUM_THREADS", "OGR_GPKG_NUM_THREADS", "LOKY_MAX_CPU_COUNT")
# On a busy machine, a thread that spins takes the core from the very thread that it waits for.
WAITING = {"OMP_WAIT_POLICY": "PASSIVE", "KMP_BLOCKTIME": "0"}


def limit_threads(threads: int) -> None:
    """OpenMP reads its settings once, so the warm server must have been started with WAITING too."""
    for name, value in WAITING.items():
        os.environ.setdefault(name, value)
    os.environ.update(dict.fromkeys(POOLS, str(threads)))
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(threads)
