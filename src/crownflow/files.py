"""Writing that never leaves a half-written file under its final name."""

import json
import os
import shutil
import struct
import zipfile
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


def map_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """What `write_arrays` wrote, as views of the file: only what is read takes memory. `np.load` cannot map a zip."""
    content, arrays = np.memmap(path, mode="c"), {}
    with zipfile.ZipFile(path) as archive, Path(path).open("rb") as file:
        for member in archive.infolist():
            file.seek(member.header_offset + 26)  # where a zip gives the lengths of a member's name and extras
            file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
            np.lib.format.read_magic(file)
            shape, by_column, kind = np.lib.format.read_array_header_1_0(file)
            view = np.ndarray(shape, kind, content, file.tell(), order="F" if by_column else "C")
            arrays[member.filename.removesuffix(".npy")] = view
    return arrays
