from crownflow.runtime.warm_start import hand_over

hand_over("tables")

from pathlib import Path

from crownflow.errors import warn
from crownflow.files import write_text
from crownflow.report.facts import FIGURES
from crownflow.runtime.job import Job, run_job
from crownflow.runtime.receipts import remove_stale_outputs


def main(job: Job, *, folders: list[Path], exempt: list[Path]) -> None:
    job.raised.clear()  # the report has shown those of its inputs
    for path in remove_stale_outputs(folders, job.input, exempt):
        warn(f"{path.name} is from earlier settings, and is out of date. It stays, because it was edited.")
    write_text(job.output[0], (folders[0] / FIGURES).read_text(encoding="utf-8"))


run_job(main)
