from pathlib import Path

from crownflow.detectors.registry import DETECTORS
from crownflow.layers.detected import detected_masks
from crownflow.planning.job import running

with running(snakemake) as job:
    detector = DETECTORS[job["detector"]]
    method, settings = detector.module(), detector.settings(job["settings"])
    folder = Path(snakemake.input.model[0]).parent if snakemake.input.model else Path(job["model"]["start"])
    model = method.load_model(folder, job["model"]["pixel"], job.shift(snakemake.input.alignment))
    with detected_masks(snakemake.output.rasters, detector.rasters, job.tiles) as keep:
        trees = job.trees(snakemake.input.layers, lambda layers: keep(method.detect(layers, settings, model), layers))
    trees.save(snakemake.output[0])
