from crownflow.planning.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.files import atomic_folder
from crownflow.inventory.nearby import NearbyTrees
from crownflow.inventory.tagged_points import CrownVolumes, tag_points
from crownflow.planning.job import running
from crownflow.survey.piping import piped_sources

with running(snakemake) as job, atomic_folder(snakemake.output[0]) as folder:
    nearby = NearbyTrees(snakemake.input.trees, job["extents"])
    volumes = CrownVolumes(job.tiles, lambda tile: job.layers(tile, snakemake.input.layers), nearby, job["min_height"])
    sources = piped_sources(job.sources, snakemake.input.piped[0]) if snakemake.input.piped else job.sources
    places = {source.path: f"{index}.laz" for index, source in enumerate(job.sources)}  # PDAL's files are named so too
    for source in sources:
        try:
            tag_points(source, job.frame, volumes, folder / places.get(source.path, Path(source.path).name))
        except SurveyError as error:
            if not source.hole_record:
                raise
            job.progress(f"Warning: skipped a file, which gets no tagged copy. {error}")
