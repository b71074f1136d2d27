from crownflow.runtime.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.inventory.table import Trees
from crownflow.layers.store import Batch
from crownflow.learning.model import StoredModel
from crownflow.postprocess.roof_filter.prediction import filter_tiles, predictor_from
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, batch: Batch, start: StoredModel, threshold: float, everywhere: bool) -> None:
    predict = predictor_from(Path(job.input.model[0]).parent if job.input.model else start.folder)
    trees = Trees.load(job.input.trees)
    kept, rejected = filter_tiles(batch.all_layers(job.input.layers), trees, predict, threshold, everywhere=everywhere)
    kept.save(job.output.kept)
    rejected.save(job.output.rejected)
    print(f"Kept {len(kept)} detections and rejected {len(rejected)}.")


run_job(main)
