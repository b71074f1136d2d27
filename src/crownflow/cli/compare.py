"""`crownflow compare`: a run whose target is the comparison."""

import argparse
import sys
import time
from pathlib import Path

from crownflow.cli import run as workflow
from crownflow.cli.flags import config_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    workflow.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from crownflow.plan.choices import require_detectors

    config = config_from(arguments)
    names = require_detectors(config.detectors)
    # A detector that takes no part must not stop the comparison, or add its warnings.
    if config.detector not in names:
        config = config.model_copy(update={"detector": names[0]})
    started, page = time.time() - 1, Path(config.results, "compare.html")
    code = workflow.run_workflow(config, arguments, "compare")
    if code == 0 and page.exists() and page.stat().st_mtime >= started:
        print(f"Compared: {', '.join(names)} in {page}", file=sys.stderr)
    return code
