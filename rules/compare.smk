from crownflow.planning.compared import require_detectors

COMPARED = settings.detectors or []


rule compared_trees:
    """One detector's trees, to open in a GIS and to score as a run of its own would."""
    input:
        trees=lambda w: kept_trees(w.detector),
    output:
        gpkg=OUT + "compare/{detector}.gpkg",
        parquet=OUT + "compare/{detector}.parquet",
        metrics=[OUT + "work/compare/{detector}.json"] if plan.reference else [],
    log:
        OUT + "logs/compared_trees/{detector}.log",
    resources:
        mem_mb=lambda w, input, attempt: (1500 + round(10 * input.size_mb)) * attempt,
        runtime=lambda w, attempt: (30 + round(plan.area / 2e7)) * attempt,
    params:
        job=lambda w: plan.job(
            "compared_trees",
            detector=w.detector,
            reference=compared_reference(),
            settings=settings.evaluation,
            match_distance=settings.match_distance,
            seed=settings.seed,
        ),
    script:
        "../scripts/compared_trees.py"


def compared_detectors():
    """Asked for only when the comparison is a target."""
    with exit_on_error():
        return require_detectors(settings.detectors)


def compared_reference():
    path = plan.reference
    return path and {"path": str(path), "stamp": stamp(path), "hints": checked(plan, path).hints}


def logs_of(detector):
    """Those of the jobs that found its trees, and of the jobs that trained it."""
    steps = [
        rules.predict if DETECTORS[detector].learns else rules.detect,
        *([rules.apply_filter] if FILTERING else []),
    ]
    detection = [log for step in steps for log in expand(step.log, detector=detector, batch=plan.batches)]
    training = []
    if detector in TRAINED:
        training += expand(rules.train.log, detector=detector)
        for teacher in learning.recipe(detector).teachers:
            batches = learning.windows(detector, teacher)
            training += expand(rules.samples.log, detector=detector, teacher=teacher, batch=batches)
            if teacher == "pseudo":
                training += expand(rules.pseudo_labels.log, detector=detector, batch=batches)
    return [detection, training]


def shared_logs():
    height = expand(rules.height.log, batch=plan.batches) if plan.survey.height_kind else []
    points = expand(rules.reduce_lidar.log, group=plan.lidar_groups)
    return [*points, *height, *expand(rules.masks.log, batch=plan.batches)]


rule compare:
    """Several detectors side by side, as one offline page and as figures."""
    input:
        trees=[path for detector in COMPARED for path in kept_trees(detector)],
        layers=[path for batch in plan.batches for path in layers_in(batch)] if COMPARED else [],
        inventories=expand(rules.compared_trees.output.gpkg, detector=COMPARED),
        metrics=expand(rules.compared_trees.output.metrics, detector=COMPARED),
        models=[path for detector in COMPARED for path in model_files(detector)],
    output:
        page=OUT + "compare.html",
        figures=OUT + "compare.json",
    log:
        OUT + "logs/compare.log",
    resources:
        mem_mb=lambda w, attempt: (1500 + round(len(COMPARED) * plan.area / 3e5)) * attempt,
        runtime=lambda w, attempt: (20 + round(len(COMPARED) ** 2 * plan.area / 1e9)) * attempt,
    params:
        job=lambda w: plan.job(
            "compare",
            tiles=plan.tiles,
            sources=plan.images,
            detectors=compared_detectors(),
            logs=[logs_of(detector) for detector in COMPARED],
            shared_logs=shared_logs(),
            reference=compared_reference(),
            name=Path(settings.data or "").name,
            warnings=plan.warnings,
            hole_records=[s.hole_record for s in plan.survey.sources if s.hole_record],
        ),
    script:
        "../scripts/compare.py"
