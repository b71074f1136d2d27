from crownflow.planning.warm_start import hand_over

hand_over()

from crownflow.detectors.registry import DETECTORS
from crownflow.planning.job import running

with running(snakemake) as job:
    detector = DETECTORS[job["detector"]]
    detect, settings = detector.module().detect, detector.settings(job["settings"])
    job.trees(snakemake.input.layers, lambda layers: detect(layers, settings)).save(snakemake.output[0])
