from crownflow.files import read_arrays
from crownflow.inventory.parts import save_columns
from crownflow.planning.job import running
from crownflow.species.voting import species_columns

with running(snakemake) as job:
    crowns = [read_arrays(path) for path in snakemake.input.crowns]
    rows = [read_arrays(path) for path in snakemake.input.rows]
    columns = species_columns(crowns, rows, job["settings"]["row_majority"])
    print(f"The rows changed the species of {(columns['species'] != columns['species_raw']).sum()} trees")
    save_columns(snakemake.output[0], **columns)
