"""The `crownflow` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from crownflow import __version__
from crownflow.errors import CrownflowError

# Each module has add_arguments(parser) and run(arguments) -> exit code, and imports little until it runs.
COMMANDS = {
    "run": ("crownflow.planning.command", "find the trees of a survey"),
    "compare": ("crownflow.comparison.command", "run several detectors, and show them side by side"),
    "inspect": ("crownflow.inspection.command", "show what a survey holds, and what would be assumed"),
    "export": ("crownflow.exporting.command", "write a run's trees as CSV, GeoJSON or DeepForest boxes"),
    "evaluate": ("crownflow.evaluation.command", "score any tool's trees against a reference"),
    "suggest": ("crownflow.suggest.command", "choose patches to label, prefilled with the current trees"),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("crownflow", description="Single trees from airborne LiDAR and aerial imagery.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (module_name, summary) in COMMANDS.items():
        module = import_module(module_name)
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    arguments, others = parser.parse_known_args(argv)
    if others and "snakemake_flags" not in arguments:
        parser.error(f"unrecognized arguments: {' '.join(others)}")
    arguments.snakemake_flags = others
    try:
        return arguments.run(arguments)
    except CrownflowError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
