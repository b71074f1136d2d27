"""The warnings of jobs, kept in work/warnings/ under the names of their outputs.

A job's record also holds those of its inputs. So a report shows the warnings of exactly the jobs that it rests on,
whichever run they belonged to, and a warning goes when its job reruns without it.
"""

from collections.abc import Iterable
from pathlib import Path

from crownflow.errors import Raised
from crownflow.files import PathLike, read_json, write_json


class WarningRecords:
    def __init__(self, results: PathLike) -> None:
        self._results = Path(results)
        self._folder = self._results / "work" / "warnings"

    def _paths(self, files: Iterable[PathLike]) -> list[Path]:
        ours = [path for path in map(Path, files) if path.is_relative_to(self._results)]
        return [self._folder / f"{path.relative_to(self._results)}.json" for path in ours]

    def of(self, files: Iterable[PathLike]) -> set[Raised]:
        """Of the jobs that wrote these files, and of all jobs before them."""
        return _read(path for path in self._paths(files) if path.exists())

    def since(self, time: float) -> set[Raised]:
        return _read(path for path in self._folder.rglob("[!.]*.json") if path.stat().st_mtime >= time)

    def write(self, outputs: Iterable[PathLike], raised: set[Raised]) -> None:
        for path in self._paths(outputs):
            if raised:
                write_json(path, sorted(raised))
            else:
                path.unlink(missing_ok=True)


def _read(paths: Iterable[Path]) -> set[Raised]:
    return {Raised(*entry) for path in paths for entry in read_json(path)}
