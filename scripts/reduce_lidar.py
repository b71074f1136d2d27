from crownflow.runtime.warm_start import hand_over

hand_over()

from crownflow.layers.point_grids import reduce_lidar
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.survey.lidar.piping import piped_sources
from crownflow.survey.source import Source


def main(job: Job, *, sources: list[Source], frame: Frame, pixel: float) -> None:
    if job.input.piped:
        sources = piped_sources(sources, job.input.piped[0])
    reduce_lidar(sources, frame, pixel, job.output[0], job.threads)


run_job(main)
