"""Reading LiDAR points in chunks, in metres and without noise."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import laspy
import numpy as np

from crownflow.errors import CrownflowError, SurveyError
from crownflow.files import PathLike
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source

CHUNK_POINTS, CHUNK_BYTES = 500_000, 64 << 20
BOUNDS_TOLERANCE = 1.0  # metres by which points may pass their file's bounds
MAX_RUBBISH = 100  # points that are all zeros, or of impossible height; LAZ has no checksum to tell damage by
LOWEST_Z, HIGHEST_Z = -2000, 30_000  # in metres or in feet
LOW_NOISE, HIGH_NOISE = 7, 18
_Select = laspy.DecompressionSelection
_NEEDED = _Select.XY_RETURNS_CHANNEL | _Select.Z | _Select.CLASSIFICATION | _Select.FLAGS


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    split: np.ndarray  # the pulse gave more than one return


class WrongBoundsError(SurveyError):
    """The points are sound, but some lie where no tile was planned."""


@contextmanager
def damaged_lidar(path: PathLike) -> Iterator[None]:
    """Turn whatever the decoders raise into one message. They have no common base class, and lazrs may panic."""
    try:
        yield
    except (CrownflowError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except PermissionError as error:
        raise SurveyError(f"{path}: cannot open it ({error.strerror}). Make it readable.") from error
    except BaseException as error:
        raise SurveyError(
            f"{path}: this point cloud is cut off or damaged ({error}). Copy or download it again, or remove it."
        ) from error


def _backends(threads: int) -> list[laspy.LazBackend]:
    """Snakemake shares out the cores. Only files with a table of chunks can be decoded in parallel."""
    if threads == 1:
        return [laspy.LazBackend.Lazrs]
    os.environ["RAYON_NUM_THREADS"] = str(threads)
    return [laspy.LazBackend.LazrsParallel, laspy.LazBackend.Lazrs]


def read_chunks(path: PathLike, threads: int = 1) -> Iterator[laspy.ScaleAwarePointRecord]:
    """Every point of a file, as it is stored."""
    # The records at the end may hold gigabytes of waveforms.
    options = {"laz_backend": _backends(threads), "decompression_selection": _NEEDED, "read_evlrs": False}
    with damaged_lidar(path), laspy.open(path, **options) as reader:
        count = rubbish = 0
        # A stray height that the header knows of was written on purpose.
        low, high = np.fmin(reader.header.mins[2] - 1, LOWEST_Z), np.fmax(reader.header.maxs[2] + 1, HIGHEST_Z)
        for chunk in reader.chunk_iterator(min(CHUNK_POINTS, CHUNK_BYTES // reader.header.point_format.size)):
            count += len(chunk)
            z = np.asarray(chunk.z)
            rubbish += int(np.count_nonzero(((chunk.X | chunk.Y | chunk.Z) == 0) | (z < low) | (z > high)))
            if rubbish > MAX_RUBBISH:
                raise ValueError("a part of it is blank, or has impossible heights")
            yield chunk
        if count < reader.header.point_count:
            raise ValueError("it has fewer points than its header says")


def _refuse_outside(source: Source, outside: int) -> None:
    from crownflow.survey.crs import rough_unit
    from crownflow.survey.lidar_extent import measure_extent

    measure_extent(source.path, rough_unit(source.crs))  # raises if they are the rubbish of a damaged file
    raise WrongBoundsError(
        f"{source.path}: {outside:,} of its points lie outside the bounds in its header, where their trees would be "
        "lost. Name the file in `measure_lidar`, which takes the bounds from the points; '*' names all files."
    )


def read_points(source: Source, frame: Frame, threads: int = 1) -> Iterator[Points]:
    outside = 0
    for chunk in read_chunks(source.path, threads):
        classes = np.asarray(chunk.classification)
        keep = (classes != LOW_NOISE) & (classes != HIGH_NOISE) & (np.asarray(chunk.withheld) == 0)
        x, y = frame.points_from(source.crs, np.asarray(chunk.x), np.asarray(chunk.y))
        inside = source.bounds.buffer(BOUNDS_TOLERANCE).holds(x, y)
        outside += int(np.count_nonzero(keep & ~inside))
        keep &= inside
        points = Points(x, y, np.asarray(chunk.z) * source.z_unit, classes, np.asarray(chunk.number_of_returns) > 1)
        if keep.any():
            yield points if keep.all() else Points(*(values[keep] for values in points))
    if outside > source.strays:
        _refuse_outside(source, outside)
