from crownflow.planning.warm_start import hand_over

hand_over()

from crownflow.comparison.page import write_page
from crownflow.comparison.summary import Entry, compare
from crownflow.files import read_json, write_json
from crownflow.planning.job import running
from crownflow.survey.annotations import read_annotations
from crownflow.survey.hints import Hints
from crownflow.survey.holes import recorded_holes

with running(snakemake) as job:
    files, metrics, mapped = list(snakemake.input.trees), list(snakemake.input.metrics), job["reference"]
    each = len(files) // len(job["detectors"])
    entries = {
        name: Entry(files[index * each :][:each], read_json(metrics[index]) if metrics else None, *job["logs"][index])
        for index, name in enumerate(job["detectors"])
    }
    summary, drawings = compare(
        entries,
        job.tiles,
        lambda tile: job.layers(tile, snakemake.input.layers),
        job.frame,
        mapped and read_annotations(mapped["path"], job.frame, Hints(**mapped["hints"])),
        shared_logs=job["shared_logs"],
        warnings=recorded_holes(job["hole_records"]) + job["warnings"],
    )
    write_json(snakemake.output.figures, summary)
    write_page(summary, drawings, job["name"], snakemake.output.page)
