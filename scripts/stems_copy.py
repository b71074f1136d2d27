from dataclasses import asdict

from crownflow.files import write_json
from crownflow.postprocess.stems.equations import Fit
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, stored: Fit) -> None:
    write_json(job.output[0], asdict(stored))


run_job(main)
