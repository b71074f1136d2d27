from pathlib import Path

from crownflow.detectors.registry import DETECTORS
from crownflow.planning.job import running

with running(snakemake) as job:
    detector = DETECTORS[job["detector"]]
    method, settings = detector.module(), detector.settings(job["settings"])
    folder = Path(snakemake.input.model[0]).parent if snakemake.input.model else Path(job["model"]["start"])
    model = method.load_model(folder, job["model"]["pixel"], job.shift(snakemake.input.alignment))
    job.trees(snakemake.input.layers, lambda layers: method.detect(layers, settings, model)).save(snakemake.output[0])
