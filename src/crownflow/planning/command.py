"""`crownflow run`: a thin front on the Snakefile."""

import argparse
import hashlib
import os
import subprocess
import sys
from pathlib import Path

from crownflow.config.flags import add_settings, config_from
from crownflow.config.settings import Config
from crownflow.files import write_text
from crownflow.planning.terminal import watch


def workflow_folder() -> Path:
    """Inside an installed package, or the checkout."""
    package = Path(__file__).parents[1]
    checkout = package.parents[1]
    return package / "workflow" if (package / "workflow" / "Snakefile").exists() else checkout


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    parser.add_argument("--cores", "-c", help="how many to use; all by default")
    parser.add_argument("--profile", help="slurm, or a folder with a Snakemake profile")
    parser.add_argument("--job-logs", action="store_true", help="show Snakemake's log in place of the progress line")
    parser.set_defaults(snakemake_flags=[])
    parser.epilog = "Other flags go to Snakemake, such as --dry-run."


def _profile(name: str) -> str:
    ours = workflow_folder() / "profiles" / Path(name).name
    return str(ours if not Path(name).exists() and ours.is_dir() else name)


def run_workflow(config: Config, arguments: argparse.Namespace, *targets: str) -> int:
    from crownflow.planning.start import check_results

    executor = any(flag.startswith(("--exec", "-e", "--workflow-profile")) for flag in arguments.snakemake_flags)
    check_results(config, on_cluster=bool(executor or arguments.profile or os.environ.get("SNAKEMAKE_PROFILE")))
    # A file keeps users' text away from the shell and from the parser of --config. Cluster jobs read it too.
    text = config.model_dump_json()
    settings = Path(config.results, "work", "settings", f"{hashlib.sha256(text.encode()).hexdigest()[:12]}.json")
    write_text(settings, text)
    command = [sys.executable, "-m", "snakemake", *targets, "--configfile", str(settings)]
    command += ["--snakefile", str(workflow_folder() / "Snakefile"), "--directory", config.results]
    command += ["--profile", _profile(arguments.profile)] if arguments.profile else []
    command += ["--cores", arguments.cores or "all"] if arguments.cores or not arguments.profile else []
    command += arguments.snakemake_flags
    return subprocess.run(command).returncode if arguments.job_logs else watch(command, Path(config.results))


def run(arguments: argparse.Namespace) -> int:
    return run_workflow(config_from(arguments), arguments)
