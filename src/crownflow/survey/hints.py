"""What a survey can tell about a file of mapped trees that does not say where it lies."""

from dataclasses import dataclass, field
from typing import Any

from crownflow.survey.grid import Bounds


@dataclass(frozen=True)
class Hints:
    images: dict[str, str] = field(default_factory=dict)  # the path and the CRS of images that labels may name
    crs: str | None = None  # for a file that states none
    extent: Bounds | None = None  # if given, `crs` yields to the frame's where that puts the file in here

    def plain(self) -> dict[str, Any]:
        """For a job's params, once reading the file has settled them: `Hints(**plain)`."""
        return {"images": self.images, "crs": self.crs}


NO_HINTS = Hints()
