from pathlib import Path

from crownflow.files import write_json
from crownflow.learning.alignment import PIXEL, survey_shift
from crownflow.learning.samples import stack
from crownflow.planning.job import Job, running
from crownflow.survey.grid import Grid

with running(snakemake) as job:
    stacks = (
        stack(layers, Grid.covering(window, PIXEL))
        for batch in job["batches"]
        for layers, window, _ in Job(batch).windows(snakemake.input.layers)
    )
    write_json(Path(snakemake.output[0]), survey_shift(stacks, PIXEL) | {"extent": job["extent"]})
