"""Damage that only a job finds. With `skip_damaged` the job leaves a record, and the report lists the records."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.files import PathLike, write_text
from crownflow.survey.source import Source

SKIP_HINT = "To go on without such files, set `skip_damaged=true`. The report then lists the holes."


class NoPositionError(SurveyError):
    """The file is sound, but does not say where it lies."""


def hole_record(results: PathLike, source: Source) -> str:
    """Named after the file's stamp too, so that the record of a replaced file is never read again."""
    name = hashlib.sha256(f"{source.stamp}:{source.path}".encode(errors="surrogateescape")).hexdigest()[:16]
    return str(Path(results, "work", "holes", f"{name}.txt").absolute())


def skip_or_raise(damaged: list[tuple[Source, SurveyError]], lost: str) -> None:
    if fatal := [str(error) for source, error in damaged if not source.hole_record]:
        raise SurveyError("\n".join([*fatal, SKIP_HINT]))
    for source, error in damaged:
        size = f"{source.bounds.width:,.0f} × {source.bounds.height:,.0f} m"
        write_text(source.hole_record, f"Skipped {lost}, which leaves a hole within its {size}. {error}")


@contextmanager
def skipping_damage(source: Source) -> Iterator[None]:
    """Around the reading of a raster's window, which stays empty from the damage on."""
    try:
        yield
    except SurveyError as error:
        skip_or_raise([(source, error)], "a part of this file")


def recorded_holes(records: Iterable[PathLike]) -> list[str]:
    return [path.read_text(encoding="utf-8") for path in map(Path, records) if path.exists()]
