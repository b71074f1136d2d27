"""Reading LiDAR points in chunks, in metres and without noise."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import laspy
import numpy as np

from crownflow.errors import CrownflowError, SurveyError
from crownflow.files import PathLike
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source

CHUNK_POINTS = 500_000
LOW_NOISE, HIGH_NOISE = 7, 18
_Select = laspy.DecompressionSelection
_NEEDED = _Select.XY_RETURNS_CHANNEL | _Select.Z | _Select.CLASSIFICATION | _Select.FLAGS


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    split: np.ndarray  # the pulse gave more than one return


@contextmanager
def damaged_lidar(path: PathLike) -> Iterator[None]:
    """Turn whatever the decoders raise into one message. They have no common base class."""
    try:
        yield
    except (CrownflowError, MemoryError):
        raise
    except Exception as error:
        raise SurveyError(
            f"{path}: this point cloud is cut off or damaged ({error}). Copy or download it again, or remove it."
        ) from error


def open_lidar(path: PathLike) -> laspy.LasReader:
    # One thread: Snakemake shares out the cores.
    return laspy.open(path, laz_backend=laspy.LazBackend.Lazrs, decompression_selection=_NEEDED)


def read_points(source: Source, frame: Frame) -> Iterator[Points]:
    with damaged_lidar(source.path), open_lidar(source.path) as reader:
        for chunk in reader.chunk_iterator(CHUNK_POINTS):
            classes = np.asarray(chunk.classification)
            keep = (classes != LOW_NOISE) & (classes != HIGH_NOISE) & (np.asarray(chunk.withheld) == 0)
            x, y = frame.points_from(source.crs, np.asarray(chunk.x), np.asarray(chunk.y))
            keep &= source.bounds.buffer(1).holds(x, y)
            points = Points(x, y, np.asarray(chunk.z) * source.z_unit, classes, np.asarray(chunk.number_of_returns) > 1)
            if keep.any():
                yield points if keep.all() else Points(*(values[keep] for values in points))
