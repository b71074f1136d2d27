from crownflow.runtime.warm_start import hand_over

hand_over("tables")

from crownflow.postprocess.roof_filter.prediction import warn_of_many
from crownflow.postprocess.roof_filter.rejected import write_rejected
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame


def main(job: Job, *, frame: Frame, detector: str, height_files: list[str]) -> None:
    write_rejected(job.input.trees, frame, detector, job.output[0])
    warn_of_many(job.input.kept, job.input.trees, height_files)


run_job(main)
