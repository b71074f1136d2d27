rule report:
    """The map, figures and warnings as one offline page."""
    input:
        trees=rules.inventory.output.parquet,
        rasters=rules.mosaics.output,
        masks=expand(rules.masks.output, batch=plan.batches),
        detected=expand(DETECTED, detector=plan.detector, batch=plan.batches),
        alignment=alignment_of(plan.detector),
        model=model_files(plan.detector),
        scores=rules.evaluate.output if plan.reference else [],
    output:
        OUT + "report.html",
    log:
        OUT + "logs/report.log",
    resources:
        mem_mb=lambda w, attempt: 1500 * attempt,
        runtime=lambda w, attempt: 20 * attempt,
    params:
        job=lambda w: plan.job(
            "report",
            tiles=plan.tiles,
            sources=plan.survey.of("imagery"),
            detector=plan.detector,
            settings=settings,
            warnings=plan.warnings,
            hole_records=[s.hole_record for s in plan.survey.sources if s.hole_record],
        ),
    script:
        "../scripts/report.py"
