from crownflow.runtime.warm_start import hand_over

hand_over()  # the imports below take longer than the work, so a process that has them loaded runs this job if it can

from crownflow.inventory.nearby import NearbyTrees
from crownflow.inventory.zones import read_zones, summarise, write_zones
from crownflow.layers.batch import Batch
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.hints import VectorFile


def main(job: Job, *, batches: list[Batch], extents: list[list[float]], frame: Frame, zones: VectorFile) -> None:
    table, _ = read_zones(zones.path, frame, zones.hints)
    tiles = (
        layers
        for index, batch in enumerate(batches)
        for layers in batch.all_layers([job.input.masks[index], *job.input.detected[index : index + 1]])
    )
    columns = summarise(table.geometry.to_numpy(), tiles, NearbyTrees(job.input.trees, extents))
    write_zones(table, columns, frame, job.output[0])


run_job(main)
