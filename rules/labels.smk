def learned_job(script, detector, batch, part=None, **more):
    """The params of a job that reads a batch for a learned detector."""
    method = DETECTORS[detector]
    return plan.tile_job(
        script,
        batch,
        method.reads,
        modules=[method.module_name(part)] if part else [],
        detector=detector,
        shift=learning.pinned_shift,
        **more,
    )


def alignment_job(wildcards):
    jobs = {batch: plan.tile_job("alignment", batch, IMAGES, windows=rows) for batch, rows in learning.sample.items()}
    return plan.job("alignment", batches=list(jobs.values()), extent=learning.extent)


rule alignment:
    """The shift between the image and the height data."""
    input:
        layers=lambda w: [path for batch in learning.sample for path in layers_in(batch)],
    output:
        OUT + "model/alignment.json",
    log:
        OUT + "logs/alignment.log",
    resources:
        mem_mb=lambda w, attempt: 1500 * attempt,
        runtime=lambda w, attempt: 10 * attempt,
    params:
        job=alignment_job,
    script:
        "../scripts/alignment.py"


def alignment_of(detector):
    return rules.alignment.output if DETECTORS[detector].learns and learning.aligns else []


def teaching_settings(detector):
    return getattr(settings, DETECTORS[detector].key).used_in("teaching")


rule pseudo_labels:
    """Labels that the detectors draw, in the training windows of a batch."""
    input:
        layers=layers_of,
        alignment=lambda w: alignment_of(w.detector),
    output:
        OUT + "work/pseudo_labels/{detector}/{batch}.gpkg",
    log:
        OUT + "logs/pseudo_labels/{detector}/{batch}.log",
    resources:
        mem_mb=lambda w, attempt: 2000 * attempt,
        runtime=lambda w, attempt: 10 * attempt,
    params:
        job=lambda w: learned_job(
            "pseudo_labels",
            w.detector,
            w.batch,
            "teacher",
            windows=learning.sample[w.batch],
            model=learning.recipe(w.detector).plain(),
            settings=teaching_settings(w.detector),
        ),
    script:
        "../scripts/pseudo_labels.py"


rule merge_pseudo_labels:
    """One file that users can correct and hand back as labels."""
    input:
        lambda w: expand(rules.pseudo_labels.output, detector=w.detector, batch=learning.sample),
    output:
        OUT + "pseudo_labels/{detector}.gpkg",
    log:
        OUT + "logs/merge_pseudo_labels/{detector}.log",
    resources:
        mem_mb=lambda w, attempt: 1000 * attempt,
        runtime=lambda w, attempt: 10 * attempt,
    params:
        job=lambda w: plan.job("merge_pseudo_labels"),
    script:
        "../scripts/merge_pseudo_labels.py"


rule samples:
    """Layers and labels of the training windows of a batch, as arrays."""
    input:
        layers=layers_of,
        alignment=lambda w: alignment_of(w.detector),
        pseudo=lambda w: expand(rules.merge_pseudo_labels.output, detector=w.detector) if w.teacher == "pseudo" else [],
    output:
        OUT + "work/samples/{detector}/{teacher}/{batch}.npz",
    log:
        OUT + "logs/samples/{detector}/{teacher}/{batch}.log",
    resources:
        mem_mb=lambda w, attempt: 1500 * attempt,
        runtime=lambda w, attempt: 10 * attempt,
    params:
        job=lambda w: learned_job(
            "samples",
            w.detector,
            w.batch,
            windows=learning.windows(w.detector, w.teacher)[w.batch],
            sample_pixel=learning.recipe(w.detector).pixel,
            labels=[settings.labels, stamp(Path(settings.labels))] if w.teacher == "labels" else None,
            hints=checked(plan, settings.labels).hints if w.teacher == "labels" else {},
        ),
    script:
        "../scripts/samples.py"
