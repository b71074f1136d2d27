from crownflow.runtime.warm_start import hand_over

hand_over()

from typing import Any

from crownflow.detectors.registry import CLASSICAL
from crownflow.detectors.tiles import detect_in_tiles
from crownflow.layers.store import Batch
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, batch: Batch, detector: str, settings: dict[str, Any]) -> None:
    method = CLASSICAL[detector]
    section = method.section.model_construct(**settings)
    detect_in_tiles(batch, job.input.layers, lambda layers: method.detect(layers, section)).save(job.output[0])


run_job(main)
