from crownflow.files import write_json
from crownflow.layers.height import survey_level
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source


def main(job: Job, *, sources: list[Source], frame: Frame) -> None:
    write_json(job.output[0], {"format_version": 1, "level_m": survey_level(sources, frame)})


run_job(main)
