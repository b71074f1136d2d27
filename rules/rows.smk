rule rows:
    """Street trees, their rows and their gaps. One job, because rows cross tiles."""
    input:
        trees=corrected_trees(),
    output:
        columns=OUT + "work/rows/columns.npz",
        layers=OUT + "work/rows/rows.gpkg",
        summary=OUT + "work/rows/summary.json",
    log:
        OUT + "logs/rows.log",
    resources:
        mem_mb=lambda w, input, attempt: (800 + round(4 * input.size_mb)) * attempt,
        runtime=lambda w, attempt: (10 + round(plan.area / 2e7)) * attempt,
    params:
        **job_params("rows", roads=plan.survey.of("roads"), frame=FRAME, settings=settings.rows),
    script:
        "../scripts/rows.py"
