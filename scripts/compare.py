from crownflow.runtime.warm_start import hand_over

hand_over()

from crownflow.files import read_json, write_json
from crownflow.layers.store import Batch
from crownflow.report.comparison.summary import Entry, compare, write_page
from crownflow.runtime.job import Job, run_job
from crownflow.survey.holes import recorded_holes
from crownflow.survey.source import VectorFile
from crownflow.survey.vectors.annotations import read_annotations


def main(
    job: Job,
    *,
    survey: Batch,
    name: str,
    detectors: list[str],
    detection_logs: dict[str, list[str]],
    training_logs: dict[str, list[str]],
    shared_logs: list[str],
    reference: VectorFile | None,
    warnings: list[str],
    hole_records: list[str],
) -> None:
    entries, files_each = {}, len(job.input.trees) // len(detectors)
    for index, detector in enumerate(detectors):
        files = job.input.trees[index * files_each : (index + 1) * files_each]
        metrics = read_json(job.input.metrics[index]) if reference else None
        entries[detector] = Entry(files, metrics, detection_logs[detector], training_logs[detector])
    summary, drawings = compare(
        entries,
        survey.tiles,
        lambda tile: survey.layers(tile, job.input.layers),
        survey.frame,
        read_annotations(reference.path, survey.frame, reference.hints) if reference else None,
        shared_logs=shared_logs,
        warnings=job.warnings() + recorded_holes(hole_records) + warnings,
    )
    write_json(job.output.figures, summary)
    write_page(summary, drawings, name, job.output.page)


run_job(main)
