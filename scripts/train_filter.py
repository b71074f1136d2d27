from crownflow.runtime.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.learning.model import StoredModel
from crownflow.postprocess.roof_filter.examples import Examples
from crownflow.postprocess.roof_filter.training import train_filter
from crownflow.postprocess.settings import CnnFilter
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, start: StoredModel, settings: CnnFilter, seed: int, checkpoints: Path) -> None:
    """`start` is always the shipped filter. It is named so that new weights rerun this step."""
    with job.checkpoint_folder(checkpoints) as folder:
        train_filter(
            Examples.join(map(Examples.load, job.input)),
            settings,
            Path(job.output.card).parent,
            seed=seed,
            checkpoint=folder / "survey.safetensors",
            report=job.progress,
        )


run_job(main)
