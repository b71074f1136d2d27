from crownflow.planning.warm_start import hand_over

hand_over()

from pathlib import Path

from crownflow.filtering.judging import judge_from, sift_tiles
from crownflow.inventory.table import Trees
from crownflow.planning.job import running

with running(snakemake) as job:
    learned = snakemake.input.model
    judge = judge_from(Path(learned[0]).parent if learned else Path(job["model"]["start"]))
    tiles = (job.layers(tile, snakemake.input.layers) for tile in job.tiles)
    trees = Trees.load(snakemake.input.trees)
    kept, rejected = sift_tiles(tiles, trees, judge, job["threshold"], everywhere=job["everywhere"])
    kept.save(snakemake.output.kept)
    rejected.save(snakemake.output.rejected)
    print(f"Kept {len(kept)} detections and rejected {len(rejected)}.")
