"""Keeping Snakemake's scheduler, which has one core, from setting the pace."""

from typing import Any

DEFAULT_RATE = (100, 1)  # jobs and seconds
DEFAULT_SAMPLE = 64  # jobs, as in profiles/default


def without_idle_rounds(scheduler: Any) -> None:
    """Lifts the default limit on jobs a second, which no flag can do. A limit that the user chose stays.

    With a limit, each round of scheduling sets a timer for another. Every finished job thus adds one round a second
    for the rest of the run, and the scheduler's work grows with the square of the number of jobs.
    """
    limit = getattr(scheduler, "job_rate_limiter", None)
    if limit and (limit.max_jobs, limit.timespan) == DEFAULT_RATE:
        scheduler.job_rate_limiter = None


def with_room_for_all_cores(scheduler: Any, cores: int) -> None:
    """A round starts only jobs from a sample of those that are ready, and the next round waits for one to end."""
    if scheduler.subsample == DEFAULT_SAMPLE:
        scheduler.subsample = max(DEFAULT_SAMPLE, 2 * cores)
