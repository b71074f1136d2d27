from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.training.label_files import read_labels, write_labels


def main(job: Job, *, frame: Frame) -> None:
    write_labels(job.output[0], [read_labels(path, frame) for path in job.input], frame)


run_job(main)
