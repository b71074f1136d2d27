"""Whether a job's outputs are up to date, by receipts in the results.

A finished job leaves a receipt for each output: a digest of its params, its code and the names of its files. A job
whose receipts say anything else runs again. Snakemake's own records would not do: they go with `.snakemake`, and a
profile can turn their use off. It still compares the dates of the files between steps, which nothing turns off.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from crownflow.files import PathLike, write_text

RESULTS = "results_folder"  # the param that places the receipts, and so marks a job as ours


class Receipts:
    """Of a job, as Snakemake's graph or a script has it: anything with params, input and output."""

    def __init__(self, job: Any) -> None:
        params, inputs, self._outputs = dict(job.params.items()), [*map(str, job.input)], [*map(str, job.output)]
        self._results = Path(params[RESULTS])
        self.digest = hashlib.sha256(json.dumps([params, inputs, self._outputs], sort_keys=True).encode()).hexdigest()

    def _path(self, output: PathLike) -> Path:
        """By output and not by rule, since a file such as a model may come from either of two rules."""
        return self._results / "work" / "receipts" / f"{Path(output).relative_to(self._results)}.txt"

    def are_valid(self) -> bool:
        try:
            return all(self._path(output).read_bytes() == self.digest.encode() for output in self._outputs)
        except FileNotFoundError:
            return False

    def withdraw(self, files: Iterable[PathLike] | None = None) -> None:
        """Before the job's outputs, or other `files`, are written anew."""
        for output in self._outputs if files is None else files:
            self._path(output).unlink(missing_ok=True)

    def write(self) -> None:
        for output in self._outputs:
            write_text(self._path(output), self.digest)


def _force_stale_jobs(dag: Any) -> None:
    seen = vars(dag).setdefault("crownflow_seen", set())  # a workflow that imports ours may ask again midway
    for job in set(dag.jobs) - seen:
        seen.add(job)
        if job.rule.params.get(RESULTS) is None:
            continue
        receipts = Receipts(job)
        if dag.workflow.touch:
            receipts.write()
        elif not receipts.are_valid():
            dag.forcefiles.update(job.output)


def rerun_stale_jobs() -> None:
    """From the Snakefile. Snakemake has no hook for a further reason to run a job, so this wraps where it decides."""
    from snakemake.dag import DAG

    decide = DAG.update_needrun
    if decide.__module__ == __name__:
        return

    async def update_needrun(dag: Any, *arguments: Any, **options: Any) -> Any:
        if dag.workflow.is_main_process:
            _force_stale_jobs(dag)
        return await decide(dag, *arguments, **options)

    DAG.update_needrun = update_needrun  # type: ignore[method-assign, assignment]
