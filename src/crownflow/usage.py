"""Time and memory by stage, from the last line of each job's log."""

import os
import re
import resource
import sys
from dataclasses import dataclass
from pathlib import Path

_LINE = re.compile(r"^Done: ([\d.]+) s of work, ([\d.]+) s of CPU, (\d+) MB$", re.MULTILINE)


@dataclass
class Usage:
    jobs: int = 0
    seconds: float = 0.0  # without imports
    cpu_seconds: float = 0.0
    megabytes: int = 0  # the peak of the largest job


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the memory of the process that started this one
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def usage_line(seconds: float) -> str:
    cpu_seconds = sum(os.times()[:4])  # with the processes that it started
    return f"Done: {seconds:.2f} s of work, {cpu_seconds:.2f} s of CPU, {_peak_megabytes():.0f} MB"


def usage_by_stage(logs: Path, since: float = 0) -> dict[str, Usage]:
    """In the order in which the stages began. A job that was not redone counts with its last run."""
    stages: dict[str, Usage] = {}
    for written, path in sorted((path.stat().st_mtime, path) for path in logs.rglob("*.log")):
        if written >= since and (found := _LINE.search(path.read_text(encoding="utf-8", errors="replace"))):
            usage = stages.setdefault(path.relative_to(logs).parts[0].removesuffix(".log"), Usage())
            usage.jobs += 1
            usage.seconds += float(found[1])
            usage.cpu_seconds += float(found[2])
            usage.megabytes = max(usage.megabytes, int(found[3]))
    return stages
