from crownflow.runtime.warm_start import hand_over

hand_over("tables")

from dataclasses import asdict

import shapely

from crownflow.corrections.applying import correct
from crownflow.corrections.shares import read_share
from crownflow.files import write_json
from crownflow.geometry.tiling import HALO
from crownflow.inventory.nearby import NearbyTrees
from crownflow.inventory.table import Trees
from crownflow.layers.store import Batch
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, batch: Batch, extents: list[list[float]], share: str) -> None:
    nearby, rows, parts, tallies = NearbyTrees(job.input.trees, extents), read_share(share), [], []
    for tile in batch.tiles:
        near = rows[shapely.intersects(rows["shape"].to_numpy(), shapely.box(*tile.core.buffer(HALO)))]
        layers = batch.layers(tile, [*job.input.layers, *job.input.detected])
        trees, tally = correct(nearby.around(tile.core), near, layers)
        parts.append(trees)
        tallies.append(asdict(tally))
    Trees.join(parts).save(job.output.trees)
    write_json(job.output.tally, tallies, indent=None)


run_job(main)
