"""The default config and the settings page, both made from the typed settings. `make config` writes them."""

import json
from pathlib import Path

from crownflow.config.loading import all_settings
from crownflow.settings import Section, young_value

_PAGE_HEAD = """# Settings

Lengths are metres, whatever the files use. A wrong key or value stops the run before any job.

```
crownflow run SURVEY --detector dome --config masks.min_height=3 --configfile mine.yaml
snakemake --cores 8 --config data=SURVEY detector=dome 'masks={min_height: 3}'
```

Each top-level key is also a flag of `crownflow run`. A config file holds any part of
[config/config.yaml](../config/config.yaml). `make config` generates that file and this page.
"""
_TABLE_HEAD = ["", "| Key | Default | Meaning |", "|---|---|---|"]


def default_yaml() -> str:
    lines = ["# Crownflow's settings. Lengths are metres, whatever the files use."]
    for key, field in all_settings():
        indent, name = "  " * key.count("."), key.split(".")[-1]
        if isinstance(field.default, Section):
            lines += ["", f"{indent}{name}: # {field.description}"]
        else:
            lines.append(f"{indent}{name}: {json.dumps(field.default)} # {field.description}")
    return "\n".join(lines) + "\n"


def settings_page() -> str:
    sections: dict[str, list[str]] = {"": _TABLE_HEAD.copy()}
    for key, field in all_settings():
        section, _, name = key.rpartition(".")
        meaning = str(field.description).replace("|", "\\|")
        if (young := young_value(field)) is not None:
            meaning += f". With `stand: young`: {young}"
        if isinstance(field.default, Section):
            sections[key] = ["", f"## {key}", "", f"{meaning[0].upper()}{meaning[1:]}.", *_TABLE_HEAD]
        else:
            sections[section].append(f"| `{name}` | `{json.dumps(field.default)}` | {meaning} |")
    return _PAGE_HEAD + "\n".join(line for lines in sections.values() for line in lines) + "\n"


if __name__ == "__main__":
    Path("config/config.yaml").write_text(default_yaml(), encoding="utf-8")
    Path("docs/settings.md").write_text(settings_page(), encoding="utf-8")
