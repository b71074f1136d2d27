from pathlib import Path

from crownflow.inventory.export import write_inventory
from crownflow.planning.job import running

with running(snakemake) as job:
    parts = [Path(path) for path in snakemake.input.trees]
    write_inventory(
        parts,
        job.frame,
        job["detector"],
        Path(snakemake.output.gpkg),
        Path(snakemake.output.parquet),
        columns=[Path(path) for path in snakemake.input.columns],
        layers=[Path(path) for path in snakemake.input.layers],
        cores=snakemake.threads,
    )
