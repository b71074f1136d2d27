from crownflow.planning.warm_start import hand_over

hand_over()

from crownflow.filtering.examples import Examples, find_examples
from crownflow.planning.job import running

with running(snakemake) as job:
    tiles = (job.layers(tile, snakemake.input.layers) for tile in job.tiles)
    Examples.join(find_examples(layers, **job["teaching"]) for layers in tiles).save(snakemake.output[0])
