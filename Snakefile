import os
import sys
import time
from pathlib import Path

from crownflow.detectors.registry import DETECTORS
from crownflow.planning.job import failures
from crownflow.planning.mapped_trees import checked
from crownflow.planning.start import plan_or_exit
from crownflow.survey.header_cache import stamp
from crownflow.survey.source import HEIGHT_RASTERS, IMAGES, VECTORS

HERE = Path(str(workflow.current_basedir))
STARTED = time.time() - 1


configfile: str(HERE / "config" / "config.yaml")


plan = plan_or_exit(config, HERE / "scripts")
settings, learning = plan.config, plan.learning
results = Path(settings.results)

# Working inside the results keeps Snakemake's lock and records with them. A module leaves the folder alone.
if Path(workflow.main_snakefile).parent.resolve() == HERE.resolve():

    workdir: settings.results


OUT = "" if Path.cwd().resolve() == results.resolve() else f"{results}/"


wildcard_constraints:
    batch=r"-?\d+_-?\d+",
    group=r"[0-9a-f]+",
    detector="|".join(DETECTORS),
    teacher="pseudo|labels",


include: "rules/height.smk"
include: "rules/masks.smk"
include: "rules/labels.smk"
include: "rules/train.smk"
include: "rules/detect.smk"
include: "rules/filter.smk"
include: "rules/rows.smk"
include: "rules/species.smk"
include: "rules/inventory.smk"
include: "rules/evaluate.smk"
include: "rules/report.smk"


rule all:
    default_target: True
    input:
        rules.report.output,
        rules.inventory.output,
        rules.mosaics.output,
        model_files(plan.detector),
        rules.evaluate.output if plan.reference else [],


onstart:
    for warning in plan.warnings:
        print(f"Warning: {warning}", file=sys.stderr)


onsuccess:
    print(f"Report: {results / 'report.html'}", file=sys.stderr)


onerror:
    print(*failures(results / "logs", STARTED), sep="\n", file=sys.stderr)
