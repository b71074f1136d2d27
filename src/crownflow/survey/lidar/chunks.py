"""Decoding a point cloud in chunks, with one message for all damage."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import laspy
import numpy as np

from crownflow.errors import CrownflowError, SurveyError
from crownflow.files import PathLike
from crownflow.survey.frame import transformer
from crownflow.survey.lidar.layout import read_layout

CHUNK_POINTS, CHUNK_BYTES = 500_000, 64 << 20
MAX_RUBBISH = 100  # points that are all zeros, or of impossible height; LAZ has no checksum to tell damage by
LOWEST_Z, HIGHEST_Z = -2000, 30_000  # in metres or in feet
_Select = laspy.DecompressionSelection
_NEEDED = _Select.XY_RETURNS_CHANNEL | _Select.Z | _Select.CLASSIFICATION | _Select.FLAGS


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
    """The scheduler shares out the cores. Only files with a table of chunks can be decoded in parallel."""
    if threads == 1:
        return [laspy.LazBackend.Lazrs]
    os.environ["RAYON_NUM_THREADS"] = str(threads)
    return [laspy.LazBackend.LazrsParallel, laspy.LazBackend.Lazrs]


def open_cloud(path: PathLike, **options: Any) -> laspy.LasReader:
    """With the true count of points: laspy looks at only one of the two in a LAS 1.4 header."""
    with Path(path).open("rb") as file:
        count = read_layout(file).count
    reader = laspy.open(path, **options)
    reader.header.point_count = count
    return reader


def coordinates(
    chunk: laspy.ScaleAwarePointRecord, geocentric: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y and z. Those of a geocentric cloud become longitude, latitude and the height above the ellipsoid."""
    x, y, z = np.asarray(chunk.x), np.asarray(chunk.y), np.asarray(chunk.z)
    return transformer(geocentric, "EPSG:4979").transform(x, y, z) if geocentric else (x, y, z)


def has_colour_for_returns(path: PathLike) -> bool:
    """Whether the points can have a colour and the header counts no second returns, as after image matching."""
    with damaged_lidar(path), laspy.open(path, read_evlrs=False) as reader:
        header = reader.header
        return "red" in header.point_format.dimension_names and not header.number_of_points_by_return[1:].any()


def read_chunks(path: PathLike, threads: int = 1, *, colour: bool = False) -> Iterator[laspy.ScaleAwarePointRecord]:
    """Every point of a file, as it is stored."""
    # The records at the end may hold gigabytes of waveforms.
    fields = _NEEDED | _Select.RGB if colour else _NEEDED
    options = {"laz_backend": _backends(threads), "decompression_selection": fields, "read_evlrs": False}
    with damaged_lidar(path), open_cloud(path, **options) as reader:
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
