from crownflow.filtering.rejected import write_rejected
from crownflow.planning.job import running

with running(snakemake) as job:
    write_rejected(snakemake.input.trees, job.frame, job["detector"], snakemake.output[0])
