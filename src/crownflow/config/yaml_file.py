"""A file of settings, as editors on any system save it."""

import sys
from pathlib import Path
from typing import Any

import yaml

from crownflow.errors import ConfigError
from crownflow.text import LEGACY_NOTE, decode


class _Loader(yaml.SafeLoader):
    """Without YAML's silent surprises."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.YAMLError(f"`{key.value}` is set again on line {key.start_mark.line + 1}; keep one")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        """A folder may be called 2024_06 or 1.10. The settings' model still reads such text as a number."""
        value = super().construct_object(node, deep)
        return node.value if type(value) in (int, float) and str(value) != node.value else value


def read_config_file(path: str) -> dict[str, Any]:
    try:
        text, guessed = decode(Path(path).read_bytes())
        values = yaml.load(text.rstrip("\x1a").replace("\u00a0", " "), _Loader) or {}
    except OSError as error:
        raise ConfigError(f"{path}: cannot open it ({error.strerror}). Correct the path.") from None
    except (ValueError, yaml.YAMLError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise ConfigError(
            f"{path}: cannot read these settings ({cause}). "
            "In YAML, indent with spaces, and put Windows paths in single quotes."
        ) from None
    if not isinstance(values, dict):
        raise ConfigError(f"{path}: expected lines of `key: value`. See config/config.yaml.")
    if guessed:
        print(f"Warning: {path}: {LEGACY_NOTE}", file=sys.stderr)
    return values
