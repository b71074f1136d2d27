from crownflow.planning.job import running
from crownflow.survey.piping import pipe_lidar

with running(snakemake) as job:
    pipe_lidar(job.sources, job.frame, job["stages"], snakemake.output[0])
