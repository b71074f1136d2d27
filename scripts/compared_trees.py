from crownflow.runtime.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.evaluation.run import evaluate_files
from crownflow.evaluation.settings import Evaluation
from crownflow.inventory.writing import write_inventory
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.survey.source import VectorFile


def main(
    job: Job,
    *,
    frame: Frame,
    detector: str,
    reference: VectorFile | None,
    settings: Evaluation,
    match_distance: float,
    seed: int,
) -> None:
    gpkg, parquet = Path(job.output.gpkg), Path(job.output.parquet)
    write_inventory([Path(path) for path in job.input.trees], frame, detector, gpkg, parquet)
    if reference:
        evaluate_files(
            gpkg,
            reference.path,
            settings=settings,
            match_distance=match_distance,
            hints=reference.hints,
            seed=seed,
            metrics_path=Path(job.output.metrics[0]),
        )


run_job(main)
