"""The warnings and assumptions about a survey's files."""

from collections import defaultdict
from pathlib import Path


class Notes:
    """One line for each assumption, however many files it concerns."""

    def __init__(self) -> None:
        self._files: dict[str, list[Path]] = defaultdict(list)

    def add(self, path: Path, *texts: str | None) -> None:
        for text in filter(None, texts):
            self._files[text].append(path)

    def lines(self) -> list[str]:
        return [
            f"{paths[0].parent.name}/{paths[0].name}{f' and {len(paths) - 1} more' if paths[1:] else ''}: {text}"
            for text, paths in self._files.items()
        ]
