"""The publishers' archives: fetching one, and reading single files from it."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

import pooch
import requests

from crownflow.errors import SurveyError


def download(url: str, checksum: str | None, path: Path) -> None:
    """`path` appears only once the file is whole and has its checksum."""
    try:
        pooch.retrieve(url, checksum, path.name, path.parent)
    except (requests.RequestException, ValueError) as error:
        raise SurveyError(f"{url}: the download failed ({error}). Try again, or save it as {path} yourself.") from error


class Published:
    """The files of some archives, found by the end of their path, since each archive has its own top folders."""

    def __init__(self, archives: list[Path], files: dict[str, Path | zipfile.Path]) -> None:
        self._names = " and ".join(map(str, archives))
        self._by_name: dict[str, dict[str, Path | zipfile.Path]] = {}
        for path, file in files.items():
            self._by_name.setdefault(PurePosixPath(path).name, {})[f"/{path}"] = file

    def _find(self, ending: str) -> list[Path | zipfile.Path]:
        namesakes = self._by_name.get(PurePosixPath(ending).name, {})
        return [file for path, file in namesakes.items() if path.endswith(f"/{ending}")]

    def has(self, ending: str) -> bool:
        return bool(self._find(ending))

    def read(self, ending: str) -> bytes:
        if len(files := self._find(ending)) != 1:
            raise SurveyError(
                f"{self._names}: expected one {ending}, and found {len(files)}. Use the version in datasets.yaml."
            )
        return files[0].read_bytes()


@contextmanager
def opened(archives: list[Path]) -> Iterator[Published]:
    """Each archive is a zip, or the folder that it was unpacked into."""
    files: dict[str, Path | zipfile.Path] = {}
    with ExitStack() as stack:
        for archive in archives:
            if archive.is_dir():
                files |= {file.as_posix(): file for file in archive.rglob("*")}
                continue
            try:
                root = zipfile.Path(packed := stack.enter_context(zipfile.ZipFile(archive)))
            except zipfile.BadZipFile as error:
                raise SurveyError(f"{archive}: this is no whole zip file. Delete it, and fetch it again.") from error
            files |= {f"{archive}/{name}": root / name for name in packed.namelist()}
        yield Published(archives, files)
