"""Saying when the filter rejected much."""

from collections.abc import Iterable

import numpy as np

from crownflow.files import PathLike
from crownflow.inventory.table import Trees
from crownflow.postprocess.roof_filter.prediction import LIKE_ROOF
from crownflow.warning import warn

MUCH, MIN_REJECTED = 0.25, 10  # share of the detections, and their number


def warn_of_many(kept: Iterable[PathLike], rejected: Iterable[PathLike], height_files: list[str]) -> None:
    """From the batches' files. What a footprint confirms is no cause for doubt."""
    reasons = [trees.extra["reason"] for trees in filter(len, map(Trees.load, rejected))]
    doubtful = sum(np.count_nonzero(reason == LIKE_ROOF) for reason in reasons)
    if doubtful < MIN_REJECTED:
        return
    total = sum(map(len, reasons)) + sum(len(Trees.load(path)) for path in kept)
    if doubtful > MUCH * total:
        warn(
            f"The filter rejected {doubtful:,} of {total:,} detections as roofs. Check the layer `rejected` in "
            "trees.gpkg. If they are trees, set `filter=off`. If they are roofs, they still count as canopy cover, "
            "and footprints in buildings.gpkg take them out.",
            height_files,
        )
