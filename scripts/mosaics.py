from crownflow.runtime.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.geometry.tiling import Tile
from crownflow.layers.store import write_mosaics
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame


def main(job: Job, *, tiles: list[Tile], frame: Frame, pixel: float) -> None:
    folder = Path(job.output[0]).parent
    for outdated in folder.glob("*.vrt"):
        outdated.unlink()
    files = {path.name: path for batch in job.input for path in Path(batch).glob("*.tif")}
    layers = [Path(path).stem for path in job.output]
    pieces = {layer: [(files.get(f"{tile.name}.{layer}.tif"), tile) for tile in tiles] for layer in layers}
    write_mosaics(pieces, frame, pixel, folder)


run_job(main)
