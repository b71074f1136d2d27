"""`crownflow inspect`: describe a survey. It takes the settings of `run`, and writes nothing."""

import argparse
import sys

from crownflow.cli.flags import add_settings, config_from
from crownflow.errors import ConfigError, SurveyError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, survey_help="the survey's folder")


def run(arguments: argparse.Namespace) -> int:
    from crownflow.plan.inspection import describe
    from crownflow.survey.catalogue import open_survey

    config = config_from(arguments)
    if not (config.data or config.inputs.given()):
        raise ConfigError("No survey was given. Use `crownflow inspect SURVEY`, or a config with `data` or `inputs`.")
    try:
        text = describe(config, open_survey(config))
    except OSError as error:
        raise SurveyError(f"{error.filename}: {error.strerror}. Correct the path or its permissions.") from error
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
    return 0
