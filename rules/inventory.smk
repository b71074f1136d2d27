rule settings:
    """The settings of the latest run, for the commands that work on its results."""
    output:
        OUT + "work/settings.json",
    log:
        OUT + "logs/settings.log",
    localrule: True
    params:
        **job_params("settings", settings=settings),
    script:
        "../scripts/settings.py"


rule inventory:
    """All trees in one GeoPackage and one GeoParquet file."""
    input:
        trees=finished_trees(),
        columns=[*row_columns(), *species_columns(), *register_files("columns")],
        settings=ancient(rules.settings.output),
        layers=[*rejected_layers(), *row_layers()],
    output:
        gpkg=OUT + "trees.gpkg",
        parquet=OUT + "trees.parquet",
    log:
        OUT + "logs/inventory.log",
    threads: 3
    resources:
        mem_mb=lambda w, attempt: plan.survey_memory(120, base=1200) * attempt,
        runtime=lambda w, attempt: (10 + round(plan.area / 2e7)) * attempt,
    params:
        **job_params("inventory", frame=FRAME, detector=plan.detector),
    script:
        "../scripts/inventory.py"
