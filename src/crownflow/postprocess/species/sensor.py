"""Which of a survey's images species are learned from. Light enough for the plan."""

import statistics
from collections import Counter
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from crownflow.errors import SurveyError
from crownflow.survey.source import COLOURS, Source

FINEST_PIXEL = 0.5  # metres; finer pixels show leaves and gaps, and their mean says more of the species


class Sensor(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    kind: Literal["spectral", "imagery"]
    bands: int = Field(ge=1)
    pixel_m: float = Field(ge=FINEST_PIXEL)
    colours: list[str] = []  # of imagery

    def __str__(self) -> str:
        return f"imagery with {', '.join(self.colours)}" if self.colours else f"cubes of {self.bands} bands"

    def among(self, sources: list[Source], band_counts: dict[str, int]) -> list[Source]:
        """The files that hold this sensor's bands."""
        if self.kind == "spectral":
            return [
                source for source in sources if source.kind == "spectral" and band_counts[source.path] == self.bands
            ]
        return [source for source in sources if source.kind == "imagery" and set(self.colours) <= source.bands.keys()]


def _pixel(sources: list[Source]) -> float:
    return max(FINEST_PIXEL, round(statistics.median_low(source.pixel for source in sources), 2))


def choose_sensor(sources: list[Source], band_counts: dict[str, int]) -> Sensor | None:
    """The cubes, or else the colours that all images share."""
    if cubes := [source for source in sources if source.kind == "spectral"]:
        bands = Counter(band_counts[cube.path] for cube in cubes).most_common(1)[0][0]
        if odd := next((cube for cube in cubes if band_counts[cube.path] != bands), None):
            raise SurveyError(
                f"{odd.path}: it has {band_counts[odd.path]} bands, but other cubes have {bands}. Species need the "
                "same bands everywhere: remove this cube, or export it with the same bands."
            )
        return Sensor(kind="spectral", bands=bands, pixel_m=_pixel(cubes))
    if images := [source for source in sources if source.kind == "imagery"]:
        colours = [colour for colour in COLOURS if all(colour in image.bands for image in images)]
        return Sensor(kind="imagery", bands=len(colours), pixel_m=_pixel(images), colours=colours)
    return None
