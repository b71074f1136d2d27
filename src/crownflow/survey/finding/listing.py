"""The files under a folder or a glob."""

import glob
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.survey.suffixes import ends, suffixes_of, visible


def _unreadable(error: OSError) -> None:
    raise SurveyError(f"{error.filename}: cannot list this folder ({error.strerror}). Allow reading it, or move it.")


def files_under(folder: Path, on_error: Callable[[OSError], None] = _unreadable) -> list[Path]:
    found, seen = [], set()
    for parent, children, names in os.walk(folder, onerror=on_error, followlinks=True):
        seen.add(os.path.realpath(parent))
        # A link back up would also lead into the survey's other layers.
        above = {str(path) for path in Path(parent).resolve().parents} | seen
        children[:] = [c for c in sorted(children) if visible(c) and os.path.realpath(Path(parent, c)) not in above]
        found += [Path(parent, name) for name in names if visible(name)]
    return found


def each_once(files: Iterable[Path]) -> list[Path]:
    """However many links lead to it."""
    return sorted({os.path.realpath(file): file for file in sorted(files, reverse=True)}.values())


def _expand(paths: Iterable[Path], kind: str) -> list[Path]:
    suffixes, files = suffixes_of(kind), []
    for path in paths:
        files += [file for file in files_under(path) if ends(file, suffixes)] if path.is_dir() else [path]
    return each_once(files)


def _glob(pattern: Path) -> list[Path]:
    """The folders that exist are taken as they are written, so `survey [2024]/*.laz` works."""
    root = next(parent for parent in pattern.parents if parent.is_dir())
    return [root / name for name in glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)]  # noqa: PTH207


def matching(kind: str, patterns: list[str]) -> list[Path]:
    """The files of an entry under `inputs`."""
    files = []
    for pattern in map(Path, patterns):
        matches = [pattern] if pattern.exists() else [path for path in _glob(pattern) if ends(path, suffixes_of(kind))]
        if not (found := _expand(matches, kind)):
            raise SurveyError(f"inputs.{kind}: no {kind} file matches {pattern}. Correct the path or the pattern.")
        files += found
    return each_once(files)


def named_in(folder: Path, kind: str) -> list[Path]:
    """The files in `folder/kind/` and `folder/kind.*`, in any letter case."""
    entries = [
        entry
        for entry in (folder.iterdir() if folder.is_dir() else [])
        if (entry.name.lower() == kind and (entry.is_dir() or entry.is_symlink()))
        or (entry.name.lower().startswith(f"{kind}.") and ends(entry, suffixes_of(kind)))
    ]
    return _expand(entries, kind)
