"""Reading LiDAR points in chunks, in metres and without noise."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from crownflow.errors import SurveyError
from crownflow.survey.frame import Frame
from crownflow.survey.lidar.chunks import coordinates, has_colour_for_returns, read_chunks
from crownflow.survey.source import Source

BOUNDS_TOLERANCE = 1.0  # metres by which points may pass their file's bounds
LOW_NOISE, HIGH_NOISE = 7, 18
NO_COLOUR, NOT_GREEN, GREEN = range(3)
GREENER = 1.06  # a plant's green, against the mean of its red and blue


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    split: np.ndarray  # the pulse gave more than one return
    colour: np.ndarray  # read only where a cloud has no returns to tell leaves by

    def where(self, chosen: np.ndarray) -> "Points":
        return self if chosen.all() else Points(*(values[chosen] for values in self))


class WrongBoundsError(SurveyError):
    """The points are sound, but some lie where no tile was planned."""


def _refuse_outside(source: Source, outside: int) -> None:
    from crownflow.survey.crs import rough_unit
    from crownflow.survey.lidar.extent import measure_extent

    measure_extent(source.path, rough_unit(source.crs), source.geocentric)  # raises if the file is damaged
    raise WrongBoundsError(
        f"{source.path}: {outside:,} of its points lie outside the bounds in its header, where their trees would be "
        "lost. Name the file in `measure_lidar`, which takes the bounds from the points; '*' names all files."
    )


def _colours(chunk: Any) -> np.ndarray:
    red, green, blue = (np.asarray(chunk[band], np.float32) for band in ("red", "green", "blue"))
    colours = np.where(2 * green > GREENER * (red + blue), np.uint8(GREEN), np.uint8(NOT_GREEN))
    return colours * ((red != green) | (green != blue)).any()  # unset, or the intensity in all three


def read_points(source: Source, frame: Frame, threads: int = 1) -> Iterator[Points]:
    outside, coloured = 0, has_colour_for_returns(source.path)
    for chunk in read_chunks(source.path, threads, colour=coloured):
        classes = np.asarray(chunk.classification)
        keep = (classes != LOW_NOISE) & (classes != HIGH_NOISE) & (np.asarray(chunk.withheld) == 0)
        x, y, z = coordinates(chunk, source.geocentric)
        x, y = frame.points_from(source.crs, x, y)
        inside = source.bounds.buffer(BOUNDS_TOLERANCE).holds(x, y)
        outside += int(np.count_nonzero(keep & ~inside))
        keep &= inside
        colour = _colours(chunk) if coloured else np.full(len(x), NO_COLOUR, np.uint8)
        split = np.asarray(chunk.number_of_returns) > 1
        if keep.any():
            yield Points(x, y, z * source.z_unit, classes, split, colour).where(keep)
    if outside > source.strays:
        _refuse_outside(source, outside)
