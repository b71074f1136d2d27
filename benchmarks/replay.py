"""A simulation of more cores: a finished run's job times, replayed through its own graph of jobs.

It knows nothing of what cores share, such as memory, the disk and turbo clocks, so real runs will be slower.
"""

import heapq
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from crownflow.processes import usage_in

IMPORTS = 1.5  # seconds that a job may take before its work is timed


@dataclass(frozen=True)
class TimedJob:
    rule: str
    inputs: list[str]
    outputs: list[str]
    cpu_seconds: float
    seconds: float  # it gains from threads only as far as it did in the run

    def slowed(self, times: float) -> "TimedJob":
        return replace(self, cpu_seconds=self.cpu_seconds * times, seconds=self.seconds * times)


@dataclass(frozen=True)
class Replay:
    seconds: float
    alone: float  # of those, with no more than one job running


def timed_jobs(dry_run: str, results: Path) -> list[TimedJob]:
    """From the output of a dry run, before the real one, and the logs that the real one left."""
    jobs = []
    for rule, block in re.findall(r"rule (\w+):\n((?:    .*\n)+)", dry_run):
        fields = dict(re.findall(r"    (input|output|log): (.*)", block))
        if "log" in fields:
            usage = usage_in(results / fields["log"])
            inputs, outputs = (fields[name].split(", ") if name in fields else [] for name in ("input", "output"))
            seconds = min(usage.cpu_seconds, usage.seconds + IMPORTS)
            jobs.append(TimedJob(rule, inputs, outputs, usage.cpu_seconds, seconds))
    return jobs


def replay(jobs: list[TimedJob], cores: int, *, planning: float, dispatch: float) -> Replay:
    """Snakemake takes `planning` seconds first, and then `dispatch` for each job, one after the other."""
    maker = {output: index for index, job in enumerate(jobs) for output in job.outputs}
    needs = [{maker[path] for path in job.inputs if path in maker} for job in jobs]
    followers = defaultdict(list)
    for index, needed in enumerate(needs):
        for earlier in needed:
            followers[earlier].append(index)
    ready = [index for index, needed in enumerate(needs) if not needed]
    running: list[tuple[float, int]] = []
    now = dispatched = alone = planning
    while ready or running:
        while ready and len(running) < cores:
            index, dispatched = ready.pop(0), max(dispatched, now) + dispatch
            heapq.heappush(running, (dispatched + jobs[index].seconds, index))
        end, done = heapq.heappop(running)
        alone, now = alone + (0 if running else end - now), end
        for index in followers[done]:
            needs[index].remove(done)
            if not needs[index]:
                ready.append(index)
    return Replay(now, alone)
