"""Checking what the user typed."""

import difflib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from crownflow.config.settings import Config
from crownflow.errors import ConfigError
from crownflow.settings import Section

PATH_KEYS = ("data", "results", "reference", "labels", "species", "zones", "register", "earlier", "pdal_pipeline")
MODEL_WORDS = ("auto", "shipped", "scratch")
SHOWN_FIRST = (
    *("config_version", "data", "results", "detector", "detectors", "stand", "labels", "model", "quality"),
    *("filter", "reference", "inputs", "height", "masks", "fusion"),
)


def _place(item: tuple[str, Any]) -> tuple[bool, int]:
    """Single keys come before sections, and of each the most used come first."""
    name, field = item
    return isinstance(field.default, Section), SHOWN_FIRST.index(name) if name in SHOWN_FIRST else len(SHOWN_FIRST)


def all_settings(section: type[Section] = Config, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys with their pydantic fields, sections included."""
    fields = list(section.model_fields.items())
    if section is Config:
        fields.sort(key=_place)
    for name, field in fields:
        yield prefix + name, field
        if isinstance(field.default, Section):
            yield from all_settings(type(field.default), f"{prefix}{name}.")


def _explain(problem: Any) -> str:
    fields = dict(all_settings())
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        same_name = [known for known in fields if known.endswith(f".{problem['loc'][-1]}")]
        nearest = difflib.get_close_matches(key, same_name or fields, 1, 0)[0]
        return f"`{key}` is not a setting. Did you mean `{nearest}`?"
    key = max((known for known in fields if f"{key}.".startswith(f"{known}.")), key=len, default=key)
    reason = problem["msg"].removeprefix("Value error, ")
    message = f"`{key}` cannot be {problem['input']!r}: {reason[0].lower()}{reason[1:]}."
    choices = (
        [choice for choice in get_args(fields[key].annotation) if isinstance(choice, str)] if key in fields else []
    )
    if choices:
        message += f" Did you mean `{difflib.get_close_matches(str(problem['input']), choices, 1, 0)[0]}`?"
    return message


def _absolute(path: str) -> str:
    if re.search("[\x00-\x1f\x85\u2028\u2029\ud800-\udfff]", path):
        raise ConfigError(
            f"{path!a}: this path holds a control character or a byte that is no text. "
            "In YAML, put Windows paths in single quotes; otherwise rename it."
        )
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", path):
        raise ConfigError(f"{path}: this is a Windows path. Give the path on this machine, such as /mnt/c/… in WSL.")
    return str(Path(os.path.expanduser(path)).absolute())  # noqa: PTH111  pathlib fails on ~name


def load_config(values: Mapping[str, Any]) -> Config:
    """Checked settings, with paths made absolute against the current folder."""
    try:
        config = Config.model_validate(json.loads(json.dumps(values, default=str)))
    except ValidationError as error:
        raise ConfigError("\n".join(dict.fromkeys(map(_explain, error.errors())))) from None
    config = config.for_young_stands() if config.stand == "young" else config
    paths = {key: _absolute(value) for key in PATH_KEYS if (value := getattr(config, key))}
    paths |= {} if config.model in MODEL_WORDS else {"model": _absolute(config.model)}
    if encoder := config.section_of("fusion").encoder:
        config = config.model_copy(
            update={"fusion": config.section_of("fusion").model_copy(update={"encoder": _absolute(encoder)})}
        )
    inputs = {kind: [_absolute(pattern) for pattern in patterns] for kind, patterns in config.inputs.given().items()}
    return config.model_copy(update=paths | {"inputs": config.inputs.model_copy(update=inputs)})
