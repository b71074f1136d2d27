from crownflow.config.settings import Config
from crownflow.detectors.registry import DETECTORS
from crownflow.inventory.table import Trees
from crownflow.planning.job import running

with running(snakemake) as job:
    detector = DETECTORS[job["detector"]]
    settings = job.settings(type(Config.model_fields[detector.key].default))
    parts = []
    for tile in job.tiles:
        trees = detector.load()(job.layers(tile, snakemake.input.layers), settings)
        parts.append(trees[tile.core.holds(trees.x, trees.y)])
    Trees.join(parts).save(snakemake.output[0])
