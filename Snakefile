import os
import sys
import time
from contextlib import chdir
from pathlib import Path


include: "rules/environments.smk"


from crownflow.detectors.registry import DETECTORS
from crownflow.planning import warm_server
from crownflow.planning.failures import failures
from crownflow.planning.lock import RunLock
from crownflow.planning.mapped_trees import checked, scoring_memory
from crownflow.planning.scheduling import without_idle_rounds
from crownflow.planning.start import exit_on_error, make_plan
from crownflow.planning.summary import closing, opening
from crownflow.planning.terminal import say
from crownflow.survey.header_cache import stamp
from crownflow.survey.source import HEIGHT_RASTERS, IMAGES, VECTORS

HERE = Path(str(workflow.current_basedir))
STARTED = time.time() - 1


configfile: str(HERE / "config" / "config.yaml")


# A cluster job plans again from inside the results, but relative paths are those of the folder where the run began.
if workflow.is_main_process:
    os.environ["CROWNFLOW_FOLDER"] = os.getcwd()

with exit_on_error(), chdir(os.environ.get("CROWNFLOW_FOLDER", ".")):
    plan = make_plan(config, HERE / "scripts")
    settings, learning = plan.config, plan.learning
    results = Path(settings.results)
    lock = RunLock(results)
    if workflow.is_main_process and not workflow.output_settings.dryrun and "--unlock" not in sys.argv:
        lock.acquire()

# Working inside the results keeps Snakemake's lock and records with them. A module leaves the folder alone.
if Path(workflow.main_snakefile).parent.resolve() == HERE.resolve():

    workdir: settings.results


OUT = "" if Path.cwd().resolve() == results.resolve() else f"{results}/"


wildcard_constraints:
    batch=r"-?\d+_-?\d+",
    group=r"[0-9a-f]+",
    detector="|".join(DETECTORS),
    teacher="pseudo|labels",


include: "rules/pdal.smk"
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
include: "rules/extras.smk"
include: "rules/compare.smk"


rule all:
    default_target: True
    input:
        rules.report.output,
        rules.inventory.output,
        rules.mosaics.output,
        model_files(plan.detector),
        rules.evaluate.output if plan.reference else [],
        EXTRAS,


onstart:
    without_idle_rounds(workflow.scheduler)
    lock.record(local=workflow.local_exec)
    if workflow.local_exec and not workflow.deployment_settings.deployment_method:
        warm_server.start()
    say(*opening(plan, comparing="compare" in workflow.dag_settings.targets))


onsuccess:
    say(*closing(plan, STARTED))


onerror:
    say(*failures(results / "logs", STARTED))
