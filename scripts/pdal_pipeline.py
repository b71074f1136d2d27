from typing import Any

from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.survey.lidar.piping import pipe_lidar
from crownflow.survey.source import Source


def main(job: Job, *, sources: list[Source], frame: Frame, stages: list[dict[str, Any]]) -> None:
    pipe_lidar(sources, frame, stages, job.output[0])


run_job(main)
