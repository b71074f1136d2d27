"""`crownflow run`: a thin front on the Snakefile."""

import argparse
from itertools import takewhile
from pathlib import Path

from crownflow.cli.flags import add_settings, config_from
from crownflow.config.settings import Config
from crownflow.errors import ConfigError
from crownflow.runtime.launch import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    parser.add_argument("--cores", "-c", help="how many to use; all by default")
    parser.add_argument("--profile", help="slurm, or a folder with a Snakemake profile")
    parser.add_argument("--job-logs", action="store_true", help="show Snakemake's log in place of the progress line")
    parser.set_defaults(snakemake_flags=[])
    parser.epilog = "Other flags go to Snakemake, such as --dry-run, and so do targets such as `heights`."


def run_workflow(config: Config, arguments: argparse.Namespace, *targets: str) -> int:
    flags = arguments.snakemake_flags
    if others := [word for word in takewhile(lambda word: not word.startswith("-"), flags) if Path(word).is_dir()]:
        raise ConfigError(
            f"{others[0]}: a run takes one survey. Run each with `--results` of its own, join their files under "
            "`inputs`, or see 'Several surveys' in docs/snakemake.md."
        )
    return launch(
        config,
        targets,
        cores=arguments.cores,
        profile=arguments.profile,
        flags=flags,
        job_logs=arguments.job_logs,
    )


def run(arguments: argparse.Namespace) -> int:
    return run_workflow(config_from(arguments), arguments)
