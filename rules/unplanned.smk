# For a module whose survey cannot be read yet. The user's own targets work, and ours say what is wrong.
def refusal(wildcards):
    with exit_on_error():
        raise type(plan.error)(f"{plan.error} If a rule fetches the survey, run that rule first.")


OUTPUTS = {
    "inventory": {"gpkg": "trees.gpkg", "parquet": "trees.parquet"},
    "report": {"page": "report.html"},
    "evaluate": {"metrics": "metrics.json", "matches": "matches.gpkg"},
    "mosaics": {"chm": "rasters/chm.vrt"},
    "zones": {"gpkg": "zones.gpkg"},
    "register": {"gpkg": "register.gpkg"},
    "change": {"gpkg": "change.gpkg"},
}
FINALS = [f"{results}/report.html"]

for step, files in OUTPUTS.items():

    rule:
        name:
            step
        input:
            refusal,
        output:
            **{key: f"{results}/{name}" for key, name in files.items()},
        shell:
            "false"
