"""From what the user typed to a checked plan. Everything that can be refused is refused here, before any job."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from crownflow.config.loading import load_config
from crownflow.config.settings import Config
from crownflow.errors import ConfigError, CrownflowError
from crownflow.planning.choices import choose_detector
from crownflow.planning.compared import check_compared
from crownflow.planning.extras import check_extras
from crownflow.planning.filtering import plan_filtering
from crownflow.planning.mapped_trees import check_reference, find_reference
from crownflow.planning.methods import check_method
from crownflow.planning.pdal import check_pdal
from crownflow.planning.plan import Plan
from crownflow.planning.species import plan_species
from crownflow.planning.terminal import say
from crownflow.survey.catalogue import open_survey

GENERATED = "This survey is generated, and the weights learned on scenes like it. Its scores say nothing of real ones."


def _with_demo(config: Config) -> Config:
    folder = Path(config.results, "demo-survey")
    if not folder.exists():
        from crownflow.demo.writing import write_demo

        say(f"No `data` was given, so this runs the demo. Generating {folder}")
        write_demo(folder)
    return config.model_copy(update={"data": str(folder)})


def check_results(config: Config, *, on_cluster: bool = False) -> None:
    results = Path(config.results).resolve()
    # Snakemake hands a cluster job its working folder inside a command in double quotes.
    if on_cluster and (marks := sorted(set("$`\"'\\{}") & set(config.results))):
        raise ConfigError(
            f"{config.results}: a cluster's shell would interpret {' '.join(marks)} in this path. "
            "Set `results` to a folder without them."
        )
    if config.data and results.is_relative_to(Path(config.data).resolve()):
        raise ConfigError(
            f"{results}: this lies inside the survey, which is only read. Set `results` to another folder."
        )
    if results.exists() and not results.is_dir():
        raise ConfigError(f"{results}: this is a file. Set `results` to a folder.")


def make_plan(values: Mapping[str, Any], scripts: Path) -> Plan:
    config = load_config(values)
    check_results(config)
    check_pdal(config)
    is_demo = not (config.data or config.inputs.given())
    config = _with_demo(config) if is_demo else config
    survey = open_survey(config, Path(config.results, "work", "headers.json"))
    plan = Plan(config, survey, choose_detector(config, survey), find_reference(config), scripts, list(survey.notes))
    plan.warnings.extend([GENERATED] * is_demo + check_reference(plan))
    plan.warnings.extend(check_method(plan, plan.detector))
    plan.warnings.extend(plan_species(plan).warnings)
    plan.warnings.extend(check_compared(plan))
    plan.warnings.extend(check_extras(plan))
    plan_filtering(plan)
    return plan


@contextmanager
def exit_on_error() -> Iterator[None]:
    """For the Snakefile, where any exception would be shown with a traceback."""
    try:
        yield
    except CrownflowError as error:
        say(f"Error: {error}")
        sys.exit(1)
    except OSError as error:
        place = error.filename or "The results folder"
        say(f"Error: {place}: {error.strerror}. Mend that, or set `results` to a folder you can write to.")
        sys.exit(1)
