from crownflow.runtime.warm_start import hand_over

hand_over()

import math

from crownflow.files import atomic_folder, read_json
from crownflow.layers.height import height_layers
from crownflow.layers.settings import Height
from crownflow.layers.store import Batch, write_layers
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, batch: Batch, settings: Height) -> None:
    level = read_json(job.input.level[0])["level_m"] if job.input.level else math.nan
    with atomic_folder(job.output[0]) as folder:
        for tile in batch.tiles:
            layers = height_layers(
                tile.padded, batch.sources, batch.frame, settings, point_grids=job.input.points, level=level
            )
            write_layers(folder, tile, layers, batch.frame, batch.pixel)


run_job(main)
