"""What became of each file whose place in the survey does not say so."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

UNUSED = "Not used: "


@dataclass(frozen=True)
class Decision:
    path: Path
    text: str
    doubtful: bool = False  # a guess, or data that may be missed: the user gets a warning, and otherwise a note

    @property
    def name(self) -> str:
        return f"{self.path.parent.name}/{self.path.name}".encode(errors="replace").decode()


def unused(path: Path, reason: str, *, doubtful: bool = False) -> Decision:
    return Decision(path, UNUSED + reason, doubtful)


def last_words(decisions: list[Decision]) -> list[Decision]:
    """Of a file that was left out in the end, it no longer matters what it was taken for."""
    left = {decision.path for decision in decisions if decision.text.startswith(UNUSED)}
    return [decision for decision in decisions if decision.path not in left or decision.text.startswith(UNUSED)]


def in_lines(decisions: Iterable[Decision], most_names: int = 3) -> list[str]:
    """One line for each decision, however many files it concerns."""
    names = defaultdict(list)
    for decision in sorted(decisions, key=lambda decision: decision.path):
        names[decision.text].append(decision.name)
    lines = []
    for text, files in names.items():
        more = f" and {len(files) - most_names:,} more" if files[most_names:] else ""
        lines.append(f"{', '.join(files[:most_names])}{more}: {text}")
    return lines
