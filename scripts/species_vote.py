from crownflow.files import read_arrays
from crownflow.inventory.table import save_columns
from crownflow.postprocess.species.spectra import species_columns
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, row_majority: float) -> None:
    crowns = [read_arrays(path) for path in job.input.crowns]
    rows = [read_arrays(path) for path in job.input.rows]
    columns = species_columns(crowns, rows, row_majority)
    print(f"The rows changed the species of {(columns['species'] != columns['species_raw']).sum()} trees")
    save_columns(job.output[0], **columns)


run_job(main)
