import shutil
from pathlib import Path

from crownflow.files import atomic
from crownflow.planning.job import running

with running(snakemake) as job:
    start, folder = Path(job["model"]["start"]), Path(snakemake.output.card).parent
    names = [Path(path).name for path in snakemake.output]
    names += [name for name in ("thresholds.json", "alignment.json") if job["pinned"] and (start / name).exists()]
    for name in names:
        with atomic(folder / name) as draft:
            shutil.copyfile(start / name, draft)
