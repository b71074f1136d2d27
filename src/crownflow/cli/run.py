"""`crownflow run`: a thin front on the Snakefile."""

import argparse

from crownflow.cli.flags import add_settings, config_from
from crownflow.config.settings import Config
from crownflow.runtime.launch import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    parser.add_argument("--cores", "-c", help="how many to use; all by default")
    parser.add_argument("--profile", help="slurm, or a folder with a Snakemake profile")
    parser.add_argument("--job-logs", action="store_true", help="show Snakemake's log in place of the progress line")
    parser.set_defaults(snakemake_flags=[])
    parser.epilog = "Other flags go to Snakemake, such as --dry-run."


def run_workflow(config: Config, arguments: argparse.Namespace, *targets: str) -> int:
    return launch(
        config,
        targets,
        cores=arguments.cores,
        profile=arguments.profile,
        flags=arguments.snakemake_flags,
        job_logs=arguments.job_logs,
    )


def run(arguments: argparse.Namespace) -> int:
    return run_workflow(config_from(arguments), arguments)
