from pathlib import Path

from crownflow.config.settings import Evaluation
from crownflow.evaluation.run import evaluate_files
from crownflow.planning.job import running
from crownflow.survey.hints import Hints

with running(snakemake) as job:
    evaluate_files(
        Path(snakemake.input.trees),
        Path(job["reference"]),
        settings=job.settings(Evaluation),
        match_distance=job["match_distance"],
        hints=Hints(**job["hints"]),
        seed=job["seed"],
        metrics_path=Path(snakemake.output.metrics),
        matches_path=Path(snakemake.output.matches),
    )
