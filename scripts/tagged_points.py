import shutil
from pathlib import Path

from crownflow.files import atomic_folder
from crownflow.planning.job import running

with running(snakemake) as job, atomic_folder(snakemake.output[0]) as folder:
    for group, names in zip(snakemake.input, job["names"], strict=True):
        for tagged in Path(group).glob("*.laz"):
            target = folder / names[int(tagged.stem)]
            try:
                target.hardlink_to(tagged)  # takes no more room
            except OSError:
                shutil.copyfile(tagged, target)
