from crownflow.postprocess.roof_filter.rejected import write_rejected
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame


def main(job: Job, *, frame: Frame, detector: str) -> None:
    write_rejected(job.input.trees, frame, detector, job.output[0])


run_job(main)
