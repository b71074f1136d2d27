"""trees.parquet in batches, so that memory does not grow with the survey."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from crownflow.errors import SurveyError
from crownflow.inventory.columns import GEOMETRIES
from crownflow.survey.crs import split_crs
from crownflow.survey.frame import LON_LAT, Frame, is_local

BATCH_ROWS = 16_384
DEGREE_DECIMALS = 8  # a millimetre


@dataclass(frozen=True)
class Inventory:
    file: pq.ParquetFile
    crs: str

    @property
    def attributes(self) -> list[str]:
        return [name for name in self.file.schema_arrow.names if name not in GEOMETRIES]

    @property
    def is_local(self) -> bool:
        return is_local(self.crs)

    def batches(self) -> Iterator[pa.RecordBatch]:
        return self.file.iter_batches(BATCH_ROWS, use_threads=False)

    def shapes(self, batch: pa.RecordBatch, column: str) -> np.ndarray:
        return shapely.from_wkb(batch[column].to_numpy(zero_copy_only=False))

    def in_degrees(self, shapes: np.ndarray) -> np.ndarray:
        if self.is_local:
            raise SurveyError(
                "These trees lie in a local grid, and this format needs longitude and latitude. "
                "Use trees.gpkg, or export as CSV."
            )
        degrees = Frame(LON_LAT).geometries_from(self.crs, shapes)
        return shapely.transform(degrees, lambda xy: xy.round(DEGREE_DECIMALS))


@contextmanager
def open_inventory(path: Path) -> Iterator[Inventory]:
    if not path.is_file():
        raise SurveyError(f"{path}: no such file. Name the results folder of a finished run.")
    try:
        with path.open("rb") as opened:
            file = pq.ParquetFile(opened, pre_buffer=False)
            metadata = file.schema_arrow.metadata or {}
            if metadata.get(b"crownflow_format") != b"1":
                raise SurveyError(f"{path}: it is no inventory in format 1. Run the workflow again with this version.")
            crs = json.loads(metadata[b"geo"])["columns"]["geometry"]["crs"]
            yield Inventory(file, str(split_crs(json.dumps(crs))[0]))
    except pa.ArrowException as error:
        raise SurveyError(f"{path}: it is damaged ({error}). Delete it, and run the workflow again.") from error
