from crownflow.planning.warm_start import hand_over

hand_over()

from crownflow.layers.point_grids import reduce_lidar
from crownflow.planning.job import running
from crownflow.survey.piping import piped_sources

with running(snakemake) as job:
    sources = piped_sources(job.sources, snakemake.input[0]) if job["piped"] else job.sources
    reduce_lidar(sources, job.frame, job["pixel"], snakemake.output[0], snakemake.threads)
