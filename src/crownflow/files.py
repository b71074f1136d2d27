"""Writing that never leaves a half-written file under its final name."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _discard(draft: Path) -> None:
    for ending in ("", "-journal", "-wal", "-shm"):  # SQLite's, which a stopped writer leaves
        remove(draft.with_name(draft.name + ending))


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield a hidden sibling path, which is removed afterwards, or by the next run after a kill."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.stem}.{os.getpid()}.draft{path.suffix}")
    _discard(draft)
    try:
        yield draft
    finally:
        _discard(draft)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a draft, and move it to `path` if the block succeeds."""
    with draft_of(final := Path(path)) as draft:
        yield draft
        if draft.is_dir():
            remove(final)
        draft.replace(final)


@contextmanager
def atomic_folder(path: PathLike) -> Iterator[Path]:
    with atomic(path) as draft:
        draft.mkdir()
        yield draft


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: PathLike, content: Any, *, indent: int | None = 1) -> None:
    write_text(path, json.dumps(content, indent=indent, allow_nan=False) + "\n")


def read_json(path: PathLike) -> Any:
    return json.loads(Path(path).read_text(encoding="utf-8"))


def write_arrays(path: PathLike, arrays: Mapping[str, np.ndarray]) -> None:
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    with np.load(path, allow_pickle=False) as stored:
        return dict(stored)
