from typing import Any

from crownflow.detectors.registry import LEARNED
from crownflow.files import write_json
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, detector: str, settings: dict[str, Any]) -> None:
    method = LEARNED[detector]
    write_json(job.output[0], method.fetch(method.section.model_construct(**settings), job.say))


run_job(main)
