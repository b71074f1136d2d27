from crownflow.runtime.warm_start import hand_over

hand_over("tables")

from pathlib import Path

from crownflow.inventory.writing import write_inventory
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame


def main(job: Job, *, frame: Frame, detector: str) -> None:
    write_inventory(
        [Path(path) for path in job.input.trees],
        frame,
        detector,
        Path(job.output.gpkg),
        Path(job.output.parquet),
        columns=[Path(path) for path in job.input.columns],
        layers=[Path(path) for path in job.input.layers],
        cores=job.threads,
    )


run_job(main)
