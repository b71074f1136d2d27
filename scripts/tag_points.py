from crownflow.runtime.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.files import atomic_folder
from crownflow.inventory.nearby import NearbyTrees
from crownflow.inventory.table import public_ids
from crownflow.inventory.tagged_points import CrownVolumes, tag_points
from crownflow.layers.store import Batch
from crownflow.runtime.job import Job, run_job
from crownflow.survey.lidar.piping import piped_sources


def main(job: Job, *, clouds: Batch, extents: list[list[float]], min_height: float) -> None:
    """`clouds` holds the point clouds as its sources, and the tiles that they feed."""
    nearby = NearbyTrees(job.input.trees, extents)
    ids = public_ids(job.input.ids)
    volumes = CrownVolumes(clouds.tiles, lambda tile: clouds.layers(tile, job.input.layers), nearby, min_height, ids)
    sources = piped_sources(clouds.sources, job.input.piped[0]) if job.input.piped else clouds.sources
    names = {source.path: f"{index}.laz" for index, source in enumerate(clouds.sources)}  # as PDAL's files are named
    with atomic_folder(job.output[0]) as folder:
        for source in sources:
            try:
                tag_points(source, clouds.frame, volumes, folder / names.get(source.path, Path(source.path).name))
            except SurveyError as error:
                if not source.hole_record:
                    raise
                job.progress(f"Warning: skipped a file, which gets no tagged copy. {error}")


run_job(main)
