from crownflow.runtime.warm_start import hand_over

hand_over()

import shutil
from pathlib import Path

from crownflow.files import atomic
from crownflow.learning.model import StoredModel
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, start: StoredModel, also: list[str]) -> None:
    """`also` names files that go with the model if it has them. In other runs, other rules write them."""
    folder = Path(job.output.card).parent
    others = [folder / name for name in also if (start.folder / name).exists()]
    job.receipts.also_writes(others)
    for target in [*map(Path, job.output), *others]:
        with atomic(target) as draft:
            shutil.copyfile(start.folder / target.name, draft)


run_job(main)
