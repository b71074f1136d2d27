"""Reading LiDAR points in chunks, in metres and without noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crownflow.errors import SurveyError
from crownflow.survey.frame import Frame
from crownflow.survey.lidar.chunks import coordinates, read_chunks
from crownflow.survey.source import Source

BOUNDS_TOLERANCE = 1.0  # metres by which points may pass their file's bounds
LOW_NOISE, HIGH_NOISE = 7, 18


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    split: np.ndarray  # the pulse gave more than one return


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


def read_points(source: Source, frame: Frame, threads: int = 1) -> Iterator[Points]:
    outside = 0
    for chunk in read_chunks(source.path, threads):
        classes = np.asarray(chunk.classification)
        keep = (classes != LOW_NOISE) & (classes != HIGH_NOISE) & (np.asarray(chunk.withheld) == 0)
        x, y, z = coordinates(chunk, source.geocentric)
        x, y = frame.points_from(source.crs, x, y)
        inside = source.bounds.buffer(BOUNDS_TOLERANCE).holds(x, y)
        outside += int(np.count_nonzero(keep & ~inside))
        keep &= inside
        points = Points(x, y, z * source.z_unit, classes, np.asarray(chunk.number_of_returns) > 1)
        if keep.any():
            yield points if keep.all() else Points(*(values[keep] for values in points))
    if outside > source.strays:
        _refuse_outside(source, outside)
