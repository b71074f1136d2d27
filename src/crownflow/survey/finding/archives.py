"""Unpacking zip and gzip files into the work folder, within limits."""

import gzip
import shutil
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from crownflow.errors import SurveyError
from crownflow.survey.finding.listing import Workspace, files_under
from crownflow.survey.limits import MAX_ARCHIVE_DEPTH, check_archive
from crownflow.survey.rasters.companions import side_file
from crownflow.survey.source import ARCHIVE_SUFFIXES, ends, visible

BLOCK = 16 << 20
# RuntimeError is for a password, and its subclass NotImplementedError for a method such as Deflate64.
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError, ValueError)


def members_of(archive: Path) -> dict[Path, int | None]:
    """Names with their sizes where known, without unpacking anything. Empty if it cannot be read."""
    if archive.suffix.lower() == ".gz":
        return {Path(archive.stem): None}
    try:
        with zipfile.ZipFile(archive) as opened:
            return {Path(member.filename.replace("\\", "/")): member.file_size for member in opened.infolist()}
    except (OSError, *_DAMAGE):
        return {}


class _Unpacker:
    """Counts all that comes out of one archive, also of those inside it."""

    def __init__(self, archive: Path) -> None:
        self._archive = archive
        self._sizes: list[int] = []

    def _place(self, name: str) -> PurePosixPath:
        place = PurePosixPath(name.replace("\\", "/"))
        if place.is_absolute() or ".." in place.parts or ":" in name:
            raise SurveyError(
                f"{self._archive}: it holds {name!a}, which would lie outside the folder that it is unpacked into. "
                "Pack its files again with plain names."
            )
        return place

    def _unzip(self, file: Path, folder: Path) -> None:
        with zipfile.ZipFile(file) as opened:
            self._sizes += [member.file_size for member in opened.infolist()]  # zipfile reads no more than these
            check_archive(self._archive, self._sizes)
            for member, place in [(member, self._place(member.filename)) for member in opened.infolist()]:
                if member.filename.endswith(("/", "\\")) or not all(map(visible, place.parent.parts)):
                    continue
                if (target := folder / place).exists():
                    raise ValueError(f"it holds {member.filename} twice")
                target.parent.mkdir(parents=True, exist_ok=True)
                with opened.open(member) as packed, target.open("xb") as out:  # a link becomes a plain file
                    shutil.copyfileobj(packed, out, BLOCK)

    def _gunzip(self, file: Path, folder: Path, name: str) -> None:
        self._sizes.append(0)
        with gzip.open(file) as packed, (folder / name).open("xb") as out:
            while block := packed.read(BLOCK):
                self._sizes[-1] += len(block)
                check_archive(self._archive, self._sizes)
                out.write(block)
        if crs := side_file(file.with_name(name), ".prj"):
            shutil.copyfile(crs, folder / crs.name)

    def unpack(self, file: Path, folder: Path, depth: int = 1) -> None:
        """`folder` has the archive's name."""
        if depth > MAX_ARCHIVE_DEPTH:
            raise SurveyError(
                f"{self._archive}: it holds archives more than {MAX_ARCHIVE_DEPTH} deep, which is the limit. "
                "If you trust it, unpack it yourself."
            )
        folder.mkdir()
        if folder.suffix.lower() == ".gz":
            self._gunzip(file, folder, folder.stem)
        else:
            self._unzip(file, folder)
        for inner in files_under(folder):
            if ends(inner, ARCHIVE_SUFFIXES):
                packed = inner.rename(inner.with_name(f".{inner.name}"))
                self.unpack(packed, inner, depth + 1)
                packed.unlink()


def unpacked(archive: Path, workspace: Workspace) -> Path:
    """A folder with the archive's name and files."""

    def unpack(folder: Path) -> None:
        try:
            _Unpacker(archive).unpack(archive, folder / archive.name)
        except _DAMAGE as error:
            raise SurveyError(
                f"{archive}: cannot unpack it ({error}). Copy or download it again, or unpack it yourself."
            ) from error

    return workspace.made_from([archive], unpack) / archive.name
