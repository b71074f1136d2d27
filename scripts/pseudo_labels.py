from pathlib import Path

from crownflow.detectors.registry import DETECTORS
from crownflow.learning.label_files import write_labels
from crownflow.planning.job import running

with running(snakemake) as job:
    detector, shift = DETECTORS[job["detector"]], job.shift(snakemake.input.alignment)
    start, pixel = job["model"]["start"], job["model"]["pixel"]
    model = start and detector.module().load_model(Path(start), pixel, shift)
    teach, settings = detector.module("teacher").teach, detector.settings(job["settings"])
    parts = [teach(layers, window, settings, shift, model) for layers, window, _ in job.windows(snakemake.input.layers)]
    write_labels(snakemake.output[0], parts, job.frame)
