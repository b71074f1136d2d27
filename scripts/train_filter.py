from pathlib import Path

from crownflow.config.cnn_filter import CnnFilter
from crownflow.filtering.examples import Examples
from crownflow.filtering.teaching import teach
from crownflow.learning.lesson import checkpoint_folder
from crownflow.planning.job import running

with running(snakemake) as job, checkpoint_folder(Path(job["checkpoints"]), job.params, snakemake.input) as checkpoints:
    teach(
        Examples.join(map(Examples.load, snakemake.input)),
        job.settings(CnnFilter),
        Path(snakemake.output.card).parent,
        seed=job["seed"],
        checkpoint=checkpoints / "survey.safetensors",
        report=job.progress,
    )
