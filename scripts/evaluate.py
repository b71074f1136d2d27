from pathlib import Path

from crownflow.evaluation.run import evaluate_files
from crownflow.evaluation.settings import Evaluation
from crownflow.runtime.job import Job, run_job
from crownflow.survey.source import VectorFile


def main(job: Job, *, reference: VectorFile, settings: Evaluation, match_distance: float, seed: int) -> None:
    evaluate_files(
        Path(job.input.trees),
        reference.path,
        settings=settings,
        match_distance=match_distance,
        hints=reference.hints,
        seed=seed,
        metrics_path=Path(job.output.metrics),
        matches_path=Path(job.output.matches),
    )


run_job(main)
