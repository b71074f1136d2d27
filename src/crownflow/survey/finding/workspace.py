"""The folder for what is made from a survey's files: unpacked, converted or joined copies, and what they hold."""

import hashlib
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from crownflow.code_version import code_version
from crownflow.errors import SurveyError
from crownflow.files import atomic_folder, remove
from crownflow.survey.header_cache import stamp


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:12]


@cache
def _temporary() -> tempfile.TemporaryDirectory[str]:
    """Removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="crownflow-")


@dataclass(frozen=True)
class Workspace:
    folder: Path | None  # None: a temporary one

    def made_from(self, originals: Sequence[Path], make: Callable[[Path], object], *recipe: object) -> Path:
        """The folder that `make` fills, once for each version of the originals and of `recipe`.

        It has the name of the originals' folder, so that messages and globs such as */chm/* still fit.
        """
        home = (self.folder or Path(_temporary().name)) / _digest(make.__qualname__, *map(str, originals))
        version = home / _digest(*map(stamp, originals), *recipe)
        name = originals[0].parent.name or "survey"
        if not (version / name).is_dir():
            try:
                remove(home)
                with atomic_folder(version / name) as draft:
                    make(draft)
            except OSError as error:
                raise SurveyError(
                    f"{originals[0]}: cannot make its working copy in {home.parent} ({error.strerror or error}). "
                    "Check that the file is readable and that the disk has room."
                ) from error
        return version / name

    def converted(self, originals: Sequence[Path], make: Callable[[Path], object], *recipe: object) -> list[Path]:
        """The files that `make` writes, which an upgrade makes anew. It may write none, and is then not asked again."""
        return sorted(self.made_from(originals, make, code_version(make.__module__), *recipe).iterdir())
