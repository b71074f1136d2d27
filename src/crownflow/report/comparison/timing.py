"""What each detector cost, from the logs of the jobs whose results are compared."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from crownflow.usage import usage_by_stage


def cost(logs: Iterable[str]) -> dict[str, Any] | None:
    """The sum over these logs alone, since a folder may keep those of another tiling. None if any is missing."""
    folders = defaultdict(set)
    for log in map(Path, logs):
        folders[log.parent].add(log.name.removesuffix(".log"))
    jobs = []
    for folder, names in folders.items():
        found = usage_by_stage(folder)
        if not names <= found.keys():
            return None
        jobs += [found[name] for name in names]
    return {
        "jobs": len(jobs),
        "seconds": round(sum(job.seconds for job in jobs), 2),
        "cpu_seconds": round(sum(job.cpu_seconds for job in jobs), 2),
        "peak_mb": max((job.megabytes for job in jobs), default=0),
    }
