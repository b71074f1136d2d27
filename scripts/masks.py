from crownflow.planning.warm_start import hand_over

hand_over()

from crownflow.config.settings import Masks
from crownflow.files import atomic_folder, read_json, write_json
from crownflow.layers.masks import cover, mask_layers
from crownflow.layers.store import write_layers
from crownflow.planning.job import running

with running(snakemake) as job, atomic_folder(snakemake.output[0]) as folder:
    thresholds = read_json(snakemake.input.thresholds[0]) if snakemake.input.thresholds else job["thresholds"]
    covers = []
    for tile in job.tiles:
        layers = job.layers(tile, snakemake.input.height)
        masks = mask_layers(layers, thresholds, job.settings(Masks), ready_chm=job["ready_chm"])
        write_layers(folder, tile, masks, job.frame, job["pixel"])
        covers.append(cover(masks, layers.grid, tile.core))
    write_json(folder / "cover.json", covers)
