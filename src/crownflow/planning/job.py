"""The script's side of a job: its params unpacked, its output in its log, and its errors without a traceback."""

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from crownflow.errors import CrownflowError
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source
from crownflow.survey.tiling import Tile

if TYPE_CHECKING:
    from crownflow.config.section import Section
    from crownflow.layers.store import Layers

ERROR_MARK = "\nError: "
S = TypeVar("S", bound="Section")


@dataclass(frozen=True)
class Job:
    params: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.params[key]

    @property
    def frame(self) -> Frame:
        return Frame(*self["frame"])

    @property
    def tiles(self) -> list[Tile]:
        return [Tile.from_plain(plain) for plain in self["tiles"]]

    @property
    def sources(self) -> list[Source]:
        return [Source.from_plain(plain) for plain in self["sources"]]

    def settings(self, section: type[S], key: str = "settings") -> S:
        """The plan has checked them, so they are not checked again."""
        return section.model_construct(**self[key])

    def layers(self, tile: Tile, folders: list[str]) -> "Layers":
        from crownflow.layers.store import Layers

        return Layers.of_tile(tile, folders, self.sources, self.frame, self["pixel"])


def _cause(error: Exception) -> str:
    if isinstance(error, CrownflowError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The job ran out of memory. Lower `tile_size`, or run with fewer cores."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'The results folder'}: {error.strerror}. Mend that, and run the same command again."
    traceback.print_exception(error)
    return f"A fault in Crownflow ({type(error).__name__}: {error}). Please report it, with the log."


@contextmanager
def running(snakemake: Any) -> Iterator[Job]:
    with Path(snakemake.log[0]).open("w", encoding="utf-8") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    try:
        yield Job(snakemake.params.job)
    except Exception as error:
        print(ERROR_MARK + _cause(error), file=sys.stderr)
        sys.exit(1)


def failures(logs: Path, since: float) -> list[str]:
    """The causes in the logs written after `since`, each once."""
    causes = {}
    for path in sorted(logs.rglob("*.log")):
        if path.stat().st_mtime >= since:
            _, mark, cause = path.read_text(encoding="utf-8", errors="replace").rpartition(ERROR_MARK)
            if mark:
                causes[cause.strip()] = path
    return [f"Error: {cause}\n(log: {path})" for cause, path in causes.items()]
