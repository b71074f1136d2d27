"""A fingerprint of the library code behind a step. Snakemake itself notices no change in what a script imports."""

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^\s*from (crownflow[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Settings reach a step through its params, and these only carry them there.
_NEUTRAL = (
    "crownflow.config",
    "crownflow.planning.job",
    "crownflow.usage",
    "crownflow.planning.warm_start",
    "crownflow.errors",
    "crownflow.detectors.registry",
)


def _file_of(module: str) -> Path:
    return PACKAGE.parent / f"{module.replace('.', '/')}.py"


@cache
def _imported_by(path: Path) -> set[Path]:
    modules = [
        candidate
        for module, names in _IMPORT.findall(path.read_text(encoding="utf-8"))
        for candidate in [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
        if not candidate.startswith(_NEUTRAL)
    ]
    return {file for file in map(_file_of, modules) if file.is_file()}


@cache
def code_version(script: Path, *modules: str) -> str:
    """Of a script, of modules that it loads by name, and of all that these import from the library."""
    seen: set[Path] = set()
    waiting = {script, *map(_file_of, modules)}
    while waiting:
        seen |= waiting
        waiting = set().union(*map(_imported_by, waiting)) - seen
    digests = sorted(hashlib.sha256(path.read_bytes()).digest() for path in seen)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12]
