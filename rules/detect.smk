from crownflow.planning.streets import settled


def detect_job(wildcards):
    detector = DETECTORS[wildcards.detector]
    return plan.tile_job(
        "detect",
        wildcards.batch,
        detector.reads,
        modules=[detector.module_name()],
        detector=detector.name,
        settings=settled(plan, getattr(settings, detector.key)),
    )


rule detect:
    """The trees whose tops lie in a batch's tiles."""
    input:
        layers=layers_of,
    output:
        OUT + "work/trees/{detector}/{batch}.npz",
    log:
        OUT + "logs/detect/{detector}/{batch}.log",
    wildcard_constraints:
        detector=any_of(name for name in DETECTORS if not DETECTORS[name].learns),
    resources:
        mem_mb=lambda w, attempt: plan.memory(w.batch, 80) * attempt,
        runtime=lambda w, attempt: plan.minutes(w.batch, 2) * attempt,
    params:
        job=detect_job,
    script:
        "../scripts/detect.py"


rule predict:
    """The same, by a learned detector."""
    input:
        layers=layers_of,
        alignment=lambda w: alignment_of(w.detector),
        model=lambda w: model_files(w.detector) if w.detector in TRAINED else [],
    output:
        OUT + "work/trees/{detector}/{batch}.npz",
        rasters=[directory(folder) for folder in DETECTED],
    log:
        OUT + "logs/predict/{detector}/{batch}.log",
    wildcard_constraints:
        detector=any_of(LEARNED),
    threads: lambda w: plan.threads(w.batch, workflow.cores)
    resources:
        gpu=1,
        mem_mb=lambda w, attempt: plan.memory(w.batch, 30, base=1900) * attempt,
        runtime=lambda w, attempt: plan.minutes(w.batch, 30) * attempt,
    params:
        job=lambda w: learned_job(
            "predict",
            w.detector,
            w.batch,
            "inference",
            model=learning.recipe(w.detector).plain(),
            settings=getattr(settings, DETECTORS[w.detector].key).used_in("inference"),
        ),
    script:
        "../scripts/predict.py"
