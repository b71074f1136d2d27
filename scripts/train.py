from pathlib import Path

from crownflow.detectors.registry import DETECTORS
from crownflow.learning.lesson import Lesson, checkpoint_folder
from crownflow.learning.samples import load_samples
from crownflow.planning.job import running

with running(snakemake) as job:
    detector, start = DETECTORS[job["detector"]], job["model"]["start"]
    with checkpoint_folder(Path(job["checkpoints"]), job.params, snakemake.input) as checkpoints:
        lesson = Lesson(
            folder=Path(snakemake.output.card).parent,
            start=start and Path(start),
            pseudo=load_samples(snakemake.input.pseudo),
            labelled=load_samples(snakemake.input.labels),
            ground=job["ground"],
            seed=job["seed"],
            match_distance=job["match_distance"],
            checkpoints=checkpoints,
            report=job.progress,
        )
        detector.module("training").fit(lesson, detector.settings(job["settings"]))
