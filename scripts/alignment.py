from crownflow.runtime.warm_start import hand_over

hand_over()

from crownflow.files import write_json
from crownflow.geometry.alignment import PIXEL, survey_shift
from crownflow.geometry.grid import Grid
from crownflow.layers.store import Batch
from crownflow.learning.samples import stack
from crownflow.learning.windows import Window, window_layers
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, batches: dict[str, Batch], windows: dict[str, list[Window]], extent: list[float]) -> None:
    stacks = (
        stack(layers, Grid.covering(window.bounds, PIXEL))
        for name, batch in batches.items()
        for window, layers in window_layers(batch, windows[name], job.input.layers)
    )
    write_json(job.output[0], survey_shift(stacks, PIXEL) | {"extent": extent})


run_job(main)
