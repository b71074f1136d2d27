from pathlib import Path

from crownflow.config.streets import Rows
from crownflow.files import write_json
from crownflow.inventory.rows import find_rows, stand_of
from crownflow.inventory.rows_export import summary, write_columns, write_layers
from crownflow.inventory.table import Trees
from crownflow.planning.job import running

with running(snakemake) as job:
    settings = job.settings(Rows)
    stand = stand_of(map(Trees.load, snakemake.input.trees), job.sources, job.frame, settings)
    rows = find_rows(stand, job.sources, job.frame, settings)
    write_columns(Path(snakemake.output.columns), stand, rows)
    write_layers(Path(snakemake.output.layers), stand, rows, job.frame)
    write_json(snakemake.output.summary, summary(stand, rows), indent=None)
