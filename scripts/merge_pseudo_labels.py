from crownflow.learning.label_files import read_labels, write_labels
from crownflow.planning.job import running

with running(snakemake) as job:
    write_labels(snakemake.output[0], [read_labels(path, job.frame) for path in snakemake.input], job.frame)
