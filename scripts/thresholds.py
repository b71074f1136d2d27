from crownflow.files import write_json
from crownflow.layers.indices import THRESHOLDS_VERSION, fit_thresholds
from crownflow.planning.job import running

with running(snakemake) as job:
    thresholds = fit_thresholds(job.sources, job.frame, job["pixel"])
    write_json(snakemake.output[0], {"format_version": THRESHOLDS_VERSION} | thresholds)
