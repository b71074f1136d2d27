from crownflow.planning.warm_start import hand_over

hand_over()

from crownflow.inventory.nearby import NearbyTrees
from crownflow.inventory.zones import read_zones, summarise, write_zones
from crownflow.planning.job import running
from crownflow.survey.grid import Bounds
from crownflow.survey.hints import Hints
from crownflow.survey.tiling import Tile

with running(snakemake) as job:
    zones, _ = read_zones(job["zones"], job.frame, Hints(crs=job["crs"], extent=Bounds(*job["extent"])))
    tiles = (
        job.layers(Tile.from_plain(tile), [snakemake.input.masks[index], *snakemake.input.detected[index : index + 1]])
        for index, batch in enumerate(job["batches"])
        for tile in batch
    )
    columns = summarise(zones.geometry.to_numpy(), tiles, NearbyTrees(snakemake.input.trees, job["extents"]))
    write_zones(zones, columns, job.frame, snakemake.output[0])
