"""The settings as command-line flags."""

import argparse
from pathlib import Path
from typing import Any

import yaml

from crownflow.config.loading import all_settings, load_config, read_config_file
from crownflow.config.settings import Config
from crownflow.errors import ConfigError
from crownflow.runtime.launch import workflow_folder
from crownflow.settings import Section

PAPERS = Path("config", "papers")
FLAG_KEYS = [
    key
    for key, field in all_settings()
    if "." not in key and key not in ("data", "config_version") and not isinstance(field.default, Section)
]


def add_settings(
    parser: argparse.ArgumentParser, survey_help: str = "the survey's folder; without one, the demo"
) -> None:
    parser.add_argument("data", nargs="?", metavar="SURVEY", help=survey_help)
    parser.add_argument("--data", dest="data_flag", help=argparse.SUPPRESS)
    for key in FLAG_KEYS:
        spellings = dict.fromkeys([f"--{key.replace('_', '-')}", f"--{key}"])
        parser.add_argument(*spellings, dest=key, metavar="VALUE", help=Config.model_fields[key].description)
    parser.add_argument(
        "--configfile",
        action="append",
        default=[],
        metavar="FILE",
        help="a YAML file of settings, or a published method such as config/papers/timber.yaml",
    )
    parser.add_argument(
        "--config", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help="such as maxima.window=3"
    )


def _merge(values: dict[str, Any], more: dict[str, Any]) -> None:
    for key, value in more.items():
        if isinstance(value, dict) and isinstance(values.get(key), dict):
            _merge(values[key], value)
        else:
            values[key] = value


def _assignment(text: str) -> dict[str, Any]:
    key, equals, raw = text.partition("=")
    if not equals:
        raise ConfigError(f"--config {text}: expected KEY=VALUE.")
    value: Any = raw
    if raw.startswith(("{", "[")) or raw == "null":
        try:
            value = yaml.safe_load(raw)
        except yaml.YAMLError:
            value = raw
    for name in reversed(key.split(".")):
        value = {name: value}
    return value


def _located(path: str) -> str:
    """The papers' files come with the package, so config/papers/NAME.yaml works from any folder that lacks its own."""
    if Path(path).parent != PAPERS or Path(path).exists():
        return path
    shipped = sorted((workflow_folder() / PAPERS).glob("*.yaml"))
    if (found := workflow_folder() / path) not in shipped:
        raise ConfigError(f"{path}: no such file. The papers are {', '.join(file.name for file in shipped)}.")
    return str(found)


def config_from(arguments: argparse.Namespace) -> Config:
    """Flags win over --config, and that over files."""
    values: dict[str, Any] = {}
    flags = {key: getattr(arguments, key) for key in FLAG_KEYS} | {"data": arguments.data or arguments.data_flag}
    files = [read_config_file(_located(path)) for path in arguments.configfile]
    for more in [*files, *map(_assignment, arguments.config)]:
        _merge(values, more)
    return load_config(values | {key: value for key, value in flags.items() if value is not None})
