"""Writing that never leaves a half-written file under its final name, and reading text as editors save it."""

import codecs
import hashlib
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

SQLITE_HEADER = 100  # bytes
PathLike = str | os.PathLike[str]

LEGACY_NOTE = "it is not UTF-8, so it was read as Windows-1252. If accents look wrong, save it as UTF-8."
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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


def fingerprint(path: Path) -> str:
    """Of a file's content. That of a GeoPackage leaves out SQLite's header, which a GIS changes by opening it."""
    with path.open("rb") as file:
        file.seek(SQLITE_HEADER if path.suffix == ".gpkg" else 0)
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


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


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Byte by byte, since a file that two programs have edited may hold both encodings."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("crownflow-cp1252", _as_cp1252)


def encoding_of(start: bytes) -> str:
    """Going by a file's first bytes. A legacy code page cannot be told from UTF-8 by them."""
    if encoding := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4:  # UTF-16 without a mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed. Raises UnicodeDecodeError."""
    if (encoding := encoding_of(data)) != "utf-8-sig":
        return data.decode(encoding), False
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        return data.decode("utf-8", "crownflow-cp1252"), True
