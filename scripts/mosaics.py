from crownflow.planning.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.layers.mosaic import write_mosaics
from crownflow.planning.job import running

with running(snakemake) as job:
    folder = Path(snakemake.output[0]).parent
    for outdated in folder.glob("*.vrt"):
        outdated.unlink()
    files = {path.name: path for batch in snakemake.input for path in Path(batch).glob("*.tif")}
    pieces = {
        layer: [(files.get(f"{tile.name}.{layer}.tif"), tile) for tile in job.tiles]
        for layer in (Path(path).stem for path in snakemake.output)
    }
    write_mosaics(pieces, job.frame, job["pixel"], folder)
