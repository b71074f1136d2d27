from crownflow.planning.warm_start import hand_over

hand_over()

import math

from crownflow.config.settings import Height
from crownflow.files import atomic_folder, read_json
from crownflow.layers.height import height_layers
from crownflow.layers.store import write_layers
from crownflow.planning.job import running

with running(snakemake) as job, atomic_folder(snakemake.output[0]) as folder:
    level = read_json(snakemake.input.level[0])["level_m"] if snakemake.input.level else math.nan
    for tile in job.tiles:
        layers = height_layers(
            tile.padded, job.sources, job.frame, job.settings(Height), point_grids=snakemake.input.points, level=level
        )
        write_layers(folder, tile, layers, job.frame, job["pixel"])
