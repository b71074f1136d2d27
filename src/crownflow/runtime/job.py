"""The script's side of a job: its params as typed arguments, its output in its log, its errors without a traceback."""

import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from crownflow.errors import Raised, as_lines, collecting
from crownflow.files import remove
from crownflow.learning.hardware import DEVICE
from crownflow.processes import keep_freed_memory, usage_line
from crownflow.runtime.failures import ERROR_MARK, cause_of
from crownflow.runtime.params import typed_arguments
from crownflow.runtime.staleness import RESULTS, Receipts
from crownflow.runtime.terminal import STATUS, marked
from crownflow.runtime.threads import limit_threads
from crownflow.runtime.warning_records import WarningRecords

CODE = "code_version"  # the param that makes an upgrade rerun the job


@dataclass(frozen=True)
class Job:
    input: Any  # the rule's files, by name or by position
    output: Any
    threads: int
    receipts: Receipts
    terminal: int  # the descriptor that was stderr before the log took its place
    raised: set[Raised]  # the warnings of this job so far, and of all that it rests on

    def warnings(self) -> list[str]:
        return as_lines(self.raised)

    def progress(self, line: str) -> None:
        """For the log, and for whoever watches the run."""
        print(line, flush=True)
        with suppress(OSError):
            os.write(self.terminal, marked(line, STATUS).encode())

    def say(self, line: str) -> None:
        """As `progress`, but the line stays on the terminal."""
        print(line, flush=True)
        with suppress(OSError):
            os.write(self.terminal, marked(line).encode())

    @contextmanager
    def checkpoint_folder(self, parent: Path) -> Iterator[Path]:
        """Named after all that the job depends on, so that only the same training resumes from it."""
        inputs = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, self.input)]
        yield parent / hashlib.sha256(f"{self.receipts.digest}{inputs}".encode()).hexdigest()[:16]
        remove(parent)


def run_job(main: Callable[..., None]) -> None:
    """Calls a script's `main(job, *, ...)`, whose keyword arguments are the params of its rule."""
    snakemake = main.__globals__["snakemake"]  # which Snakemake puts into the script
    terminal = os.dup(sys.stderr.fileno())
    with Path(snakemake.log[0]).open("w", encoding="utf-8") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    limit_threads(snakemake.threads)
    if "gpu" not in dict(snakemake.resources.items()):
        os.environ[DEVICE] = "cpu"
    keep_freed_memory()
    started = time.monotonic()
    try:
        receipts = Receipts(snakemake)
        receipts.withdraw()
        params = {name: value for name, value in snakemake.params.items() if name not in (CODE, RESULTS)}
        records = WarningRecords(snakemake.params[RESULTS])
        with collecting() as raised:
            raised |= records.of(snakemake.input)
            job = Job(snakemake.input, snakemake.output, snakemake.threads, receipts, terminal, raised)
            main(job, **typed_arguments(main, params))
        records.write(snakemake.output, raised)
        for warning in job.warnings():
            print(f"Warning: {warning}")
        receipts.write()
        print(usage_line(time.monotonic() - started))
    except Exception as error:
        print(ERROR_MARK + cause_of(error), file=sys.stderr)
        sys.exit(1)
