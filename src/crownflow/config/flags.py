"""The settings as command-line flags."""

import argparse
from pathlib import Path
from typing import Any

import yaml

from crownflow.config.loading import load_config
from crownflow.config.section import Section
from crownflow.config.settings import Config
from crownflow.errors import ConfigError

FLAG_KEYS = [
    key
    for key, field in Config.model_fields.items()
    if key not in ("data", "config_version") and not isinstance(field.default, Section)
]


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="?", metavar="SURVEY", help="the survey's folder; without one, the demo")
    parser.add_argument("--data", dest="data_flag", help=argparse.SUPPRESS)
    for key in FLAG_KEYS:
        spellings = dict.fromkeys([f"--{key.replace('_', '-')}", f"--{key}"])
        parser.add_argument(*spellings, dest=key, metavar="VALUE", help=Config.model_fields[key].description)
    parser.add_argument("--configfile", action="append", default=[], metavar="FILE", help="a YAML file of settings")
    parser.add_argument(
        "--config", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help="such as maxima.window=3"
    )


def _merge(values: dict[str, Any], more: dict[str, Any]) -> None:
    for key, value in more.items():
        if isinstance(value, dict) and isinstance(values.get(key), dict):
            _merge(values[key], value)
        else:
            values[key] = value


def read_config_file(path: str) -> dict[str, Any]:
    try:
        values = yaml.safe_load(Path(path).read_bytes()) or {}
    except (OSError, yaml.YAMLError) as error:
        raise ConfigError(
            f"{path}: cannot read these settings ({error}). In YAML, indent with spaces, and put Windows paths in "
            "single quotes."
        ) from None
    if not isinstance(values, dict):
        raise ConfigError(f"{path}: expected lines of `key: value`. See config/config.yaml.")
    return values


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


def config_from(arguments: argparse.Namespace) -> Config:
    """Flags win over --config, and that over files."""
    values: dict[str, Any] = {}
    flags = {key: getattr(arguments, key) for key in FLAG_KEYS} | {"data": arguments.data or arguments.data_flag}
    for more in [*map(read_config_file, arguments.configfile), *map(_assignment, arguments.config)]:
        _merge(values, more)
    return load_config(values | {key: value for key, value in flags.items() if value is not None})
