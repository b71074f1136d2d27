from crownflow.planning.warm_start import hand_over

hand_over()

from crownflow.layers.point_grids import reduce_lidar
from crownflow.planning.job import running

with running(snakemake) as job:
    reduce_lidar(job.sources, job.frame, job["pixel"], snakemake.output[0])
