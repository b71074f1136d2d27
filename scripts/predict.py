from crownflow.runtime.warm_start import hand_over

hand_over("networks")

from pathlib import Path
from typing import Any

from crownflow.detectors.registry import LEARNED
from crownflow.detectors.tiles import detect_in_tiles, detected_masks, with_fetched
from crownflow.geometry.alignment import Shift
from crownflow.inventory.table import Trees
from crownflow.layers.store import Batch, Layers
from crownflow.learning.model import StoredModel
from crownflow.learning.samples import read_shift
from crownflow.runtime.job import Job, run_job


def main(
    job: Job,
    *,
    batch: Batch,
    detector: str,
    settings: dict[str, Any],
    start: StoredModel | None,
    pixel: float,
    stored_shift: Shift,
) -> None:
    method = LEARNED[detector]
    section = with_fetched(method, settings, job.input.fetched)
    folder = start.folder if start and not job.input.model else Path(job.input.model[0]).parent
    model = method.load_model(folder, pixel, read_shift(job.input.alignment, stored_shift))
    with detected_masks(job.output.rasters, method.rasters, batch.tiles) as keep_masks:

        def detect(layers: Layers) -> Trees:
            return keep_masks(method.detect(layers, section, model), layers)

        trees = detect_in_tiles(batch, job.input.layers, detect)
    trees.save(job.output[0])


run_job(main)
