from crownflow.plan.choices import require_detectors

COMPARED = settings.detectors or []


rule compared_trees:
    """One detector's trees, to open in a GIS and to score as a run of its own would."""
    input:
        trees=lambda w: kept_trees(w.detector),
    output:
        gpkg=update(OUT + "compare/{detector}.gpkg"),
        parquet=OUT + "compare/{detector}.parquet",
        metrics=[OUT + "work/compare/{detector}.json"] if plan.reference else [],
    log:
        OUT + "logs/compared_trees/{detector}.log",
    resources:
        mem_mb=lambda w, input, attempt: (1500 + round(10 * input.size_mb)) * attempt,
        runtime=lambda w, attempt: (30 + round(plan.area / 2e7)) * attempt,
    params:
        **job_params(
            "compared_trees",
            frame=FRAME,
            detector=lambda w: w.detector,
            reference=lambda w: reference_file(),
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


def detection_logs(detector):
    steps = [rules.predict if detector in LEARNED else rules.detect]
    if ROOF_FILTER:
        steps.append(rules.apply_filter)
    return [log for step in steps for log in expand(step.log, detector=detector, batch=plan.batches)]


def training_logs(detector):
    if detector not in TRAINED:
        return []
    logs = expand(rules.train.log, detector=detector)
    for stage in plan.models.recipe(detector).stages:
        batches = plan.models.windows(detector, stage)
        logs += expand(rules.samples.log, detector=detector, stage=stage, batch=batches)
        if stage == "pseudo":
            logs += expand(rules.pseudo_labels.log, detector=detector, batch=batches)
    return logs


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
        **job_params(
            "compare",
            survey=whole_survey(plan.images),
            name=Path(settings.data or "").name,
            detectors=lambda w: compared_detectors(),
            detection_logs=lambda w: {name: detection_logs(name) for name in COMPARED},
            training_logs=lambda w: {name: training_logs(name) for name in COMPARED},
            shared_logs=lambda w: shared_logs(),
            reference=lambda w: reference_file(),
            warnings=plan.warnings,
            hole_records=HOLE_RECORDS,
        ),
    script:
        "../scripts/compare.py"
