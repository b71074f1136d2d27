"""A fingerprint of the code behind a result, so that nothing which older code stored passes for up to date."""

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent
# Far quicker than parsing. The linter bans relative imports, and a test compares this with Python's own parser.
_FROM_IMPORT = re.compile(r"^ *from (crownflow[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PLAIN_IMPORT = re.compile(r"^ *import (crownflow[\w.]*)", re.MULTILINE)
_ASSETS = (".j2", ".css", ".js")  # the pages' templates


@cache
def _files_of(module: str) -> frozenset[Path]:
    """Its own, and those of the packages around it, which Python runs first. Empty for a name that is no module."""
    place = PACKAGE.joinpath(*module.split(".")[1:])
    own = place / "__init__.py" if place.is_dir() else place.with_suffix(".py")
    if not own.is_file():
        return frozenset()
    parent = module.rpartition(".")[0]
    return frozenset({own}) | (_files_of(parent) if "." in parent else frozenset())


@cache
def _needed_by(path: Path) -> frozenset[Path]:
    # The package's own __init__ holds the version, and names the public interface only for type checkers.
    if path.suffix != ".py" or path == PACKAGE / "__init__.py":
        return frozenset()
    text = path.read_text(encoding="utf-8")
    modules = _PLAIN_IMPORT.findall(text)
    for module, names in _FROM_IMPORT.findall(text):
        modules += [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
    needed = {file for module in modules for file in _files_of(module)}
    if path.name == "__init__.py":
        needed |= {file for file in [*path.parent.iterdir(), *path.parent.glob("assets/*")] if file.suffix in _ASSETS}
    return frozenset(needed)


def source_files(*starts: Path | str) -> set[Path]:
    """Files, or modules by name, and all of Crownflow that they import, at any depth and in any function."""
    waiting: set[Path] = set()
    for start in starts:
        waiting |= {start} if isinstance(start, Path) else _files_of(start)
    found: set[Path] = set()
    while waiting:
        found |= waiting
        waiting = {file for path in waiting for file in _needed_by(path)} - found
    return found


@cache
def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


@cache
def code_version(*starts: Path | str) -> str:
    return hashlib.sha256(b"".join(sorted(map(_digest, source_files(*starts))))).hexdigest()[:12]
