"""What a survey can tell about a file of mapped trees that does not say where it lies."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from crownflow.geometry.grid import Bounds


@dataclass(frozen=True)
class Hints:
    images: dict[str, str] = field(default_factory=dict)  # the path and the CRS of images that labels may name
    crs: str | None = None  # for a file that states none
    extent: Bounds | None = None  # if given, `crs` yields to the frame's where that puts the file in here

    def plain(self) -> dict[str, Any]:
        """As JSON values, once reading the file has settled them: `Hints(**plain)`."""
        return {"images": self.images, "crs": self.crs}


NO_HINTS = Hints()


@dataclass(frozen=True)
class VectorFile:
    """A file of the user's, with all that a job needs to read it as the plan did."""

    path: Path
    stamp: str  # size and date
    hints: Hints
