"""Time and peak memory by stage for any survey, beside the time that one core needs only to decode its points.

    python benchmarks/speed.py SURVEY OUT --cores 2 detector=maxima filter=off

OUT must not exist yet. Compiled kernels are cached at their first use, so run a small survey once before.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import laspy
import psutil

from crownflow.runtime.launch import workflow_folder
from crownflow.usage import usage_by_stage


def decode_floor(survey: Path) -> float:
    """Seconds, or 0 for a survey without points."""
    paths = sorted(path for path in survey.glob("lidar/**/*") if path.suffix.lower() in (".las", ".laz"))
    start = time.perf_counter()
    for path in paths:
        with laspy.open(path, laz_backend=laspy.LazBackend.Lazrs) as reader:
            for _ in reader.chunk_iterator(5_000_000):
                pass
    return time.perf_counter() - start if paths else 0


def busy_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


def timed(command: list[str | Path]) -> tuple[float, float, float]:
    """Seconds of wall time, of the process's own CPU, and of all CPU on the machine, which should be quiet."""
    start, busy = time.perf_counter(), busy_seconds()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        output = process.stdout.read()
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # its times can be read until it is reaped
        wall, own = time.perf_counter() - start, psutil.Process(process.pid).cpu_times()
    if process.returncode:
        sys.exit(output[-3000:])
    return wall, own.user + own.system, busy_seconds() - busy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("survey", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("config", nargs="*")
    parser.add_argument("--cores", default="2")
    parser.add_argument("--no-floor", action="store_true")
    arguments = parser.parse_intermixed_args()
    if arguments.out.exists():
        parser.error(f"{arguments.out} exists, so not all jobs would run")
    floor = 0 if arguments.no_floor else decode_floor(arguments.survey)
    command = [sys.executable, "-m", "snakemake", "--snakefile", workflow_folder() / "Snakefile"]
    command += ["--cores", arguments.cores, "--config", f"data={arguments.survey}", f"results={arguments.out}"]
    wall, own_cpu, all_cpu = timed([*command, *arguments.config])
    stages = usage_by_stage(arguments.out / "logs")
    print("| Stage | Jobs | Work, s | CPU, s | Peak, MB |\n|---|---|---|---|---|")
    for name, usage in stages.items():
        print(f"| {name} | {usage.jobs} | {usage.seconds:.1f} | {usage.cpu_seconds:.1f} | {usage.megabytes} |")
    single = sum(usage.seconds for usage in stages.values() if usage.jobs == 1)
    print(f"Serial: Snakemake {own_cpu:.1f} s and stages of one job {single:.1f} s, of {all_cpu:.1f} s of CPU", end="")
    print(f": {(own_cpu + single) / all_cpu:.1%}")
    print(f"Whole run: {wall:.1f} s" + (f"; decode floor: {floor:.1f} s; ratio: {wall / floor:.2f}" if floor else ""))


if __name__ == "__main__":
    main()
