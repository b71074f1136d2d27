from crownflow.planning.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.config.settings import Evaluation
from crownflow.evaluation.run import evaluate_files
from crownflow.inventory.export import write_inventory
from crownflow.planning.job import running
from crownflow.survey.hints import Hints

with running(snakemake) as job:
    gpkg, parquet = Path(snakemake.output.gpkg), Path(snakemake.output.parquet)
    write_inventory([Path(path) for path in snakemake.input.trees], job.frame, job["detector"], gpkg, parquet)
    if reference := job["reference"]:
        evaluate_files(
            gpkg,
            Path(reference["path"]),
            settings=job.settings(Evaluation),
            match_distance=job["match_distance"],
            hints=Hints(**reference["hints"]),
            seed=job["seed"],
            metrics_path=Path(snakemake.output.metrics[0]),
        )
