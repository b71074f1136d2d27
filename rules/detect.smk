def detect_job(wildcards):
    detector = DETECTORS[wildcards.detector]
    return plan.tile_job(
        "detect",
        wildcards.batch,
        ["chm", "dsm"],
        modules=[detector.module],
        detector=detector.name,
        settings=getattr(settings, detector.key),
    )


rule detect:
    """The trees whose tops lie in a batch's tiles."""
    input:
        layers=layers_of,
    output:
        OUT + "work/trees/{detector}/{batch}.npz",
    log:
        OUT + "logs/detect/{detector}/{batch}.log",
    resources:
        mem_mb=lambda w, attempt: plan.memory(w.batch, 80) * attempt,
        runtime=lambda w, attempt: 10 * attempt,
    params:
        job=detect_job,
    script:
        "../scripts/detect.py"
