import os
import sys
import time
from contextlib import chdir
from pathlib import Path


include: "rules/environments.smk"


from crownflow.runtime.warm_server import launch_early

launch_early(workflow)

from crownflow.plan.start import make_plan
from crownflow.runtime.failures import exit_on_error, failures
from crownflow.runtime.interpreter import quote_for_the_shell
from crownflow.runtime.lock import RunLock
from crownflow.runtime.staleness import rerun_stale_jobs
from crownflow.runtime.starting import start_run
from crownflow.runtime.summary import closing, opening
from crownflow.runtime.terminal import say
from crownflow.learning.hardware import DEVICE

HERE = Path(str(workflow.current_basedir))
STARTED = time.time() - 1


configfile: str(HERE / "config" / "config.yaml")


# A cluster job plans again from inside the results, but relative paths are those of the folder where the run began.
if workflow.is_main_process:
    os.environ["CROWNFLOW_FOLDER"] = os.getcwd()

with exit_on_error(), chdir(os.environ.get("CROWNFLOW_FOLDER", ".")):
    plan = make_plan(config, say)
    settings = plan.config
    results = Path(settings.results)
    lock = RunLock(results)
    if workflow.is_main_process and not workflow.output_settings.dryrun and "--unlock" not in sys.argv:
        lock.acquire()

# Working inside the results keeps Snakemake's lock and records with them. A module leaves the folder alone.
if Path(workflow.main_snakefile).parent.resolve() == HERE.resolve():

    workdir: settings.results


quote_for_the_shell()
rerun_stale_jobs()
os.environ[DEVICE] = settings.device


include: "rules/common.smk"
include: "rules/pdal.smk"
include: "rules/height.smk"
include: "rules/masks.smk"
include: "rules/fetch.smk"
include: "rules/labels.smk"
include: "rules/train.smk"
include: "rules/detect.smk"
include: "rules/filter.smk"
include: "rules/rows.smk"
include: "rules/species.smk"
include: "rules/register.smk"
include: "rules/stems.smk"
include: "rules/inventory.smk"
include: "rules/change.smk"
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
        register_files("gpkg"),
        change_files("gpkg"),
        EXTRAS,


onstart:
    with exit_on_error():
        lines = start_run(workflow, plan)
    lock.record(local=workflow.local_exec)
    say(*opening(plan, lines, comparing="compare" in workflow.dag_settings.targets))


onsuccess:
    say(*closing(plan, STARTED))


onerror:
    say(*failures(results / "logs", STARTED), *failures(results / FOLDER / "logs", STARTED))
