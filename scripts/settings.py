from crownflow.runtime.warm_start import hand_over

hand_over()

from typing import Any

from crownflow.files import write_json
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, settings: dict[str, Any]) -> None:
    write_json(job.output[0], settings)


run_job(main)
