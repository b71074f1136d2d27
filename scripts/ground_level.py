from crownflow.files import write_json
from crownflow.layers.height import survey_level
from crownflow.planning.job import running

with running(snakemake) as job:
    write_json(snakemake.output[0], {"format_version": 1, "level_m": survey_level(job.sources, job.frame)})
