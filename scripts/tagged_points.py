import shutil
from pathlib import Path

from crownflow.files import atomic_folder
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, names: list[list[str]]) -> None:
    with atomic_folder(job.output[0]) as folder:
        for group, group_names in zip(job.input, names, strict=True):
            for tagged in Path(group).glob("*.laz"):
                target = folder / group_names[int(tagged.stem)]
                try:
                    target.hardlink_to(tagged)  # takes no more room
                except OSError:
                    shutil.copyfile(tagged, target)


run_job(main)
