"""The layer of rejected detections."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from crownflow.files import PathLike, atomic
from crownflow.inventory.columns import ATTRIBUTES, batch_of
from crownflow.inventory.geopackage import write_layer
from crownflow.inventory.table import Trees
from crownflow.survey.frame import Frame

SCHEMA = pa.schema(
    {name: ATTRIBUTES[name] for name in ("tree_id", "height_m", "crown_diameter_m", "score", "detector")}
    | {"reason": pa.string(), "tree_probability": pa.float64(), "geometry": pa.binary()}
)


def write_rejected(files: Iterable[PathLike], frame: Frame, detector: str, path: PathLike) -> None:
    def batches() -> Iterator[pa.RecordBatch]:
        for trees in filter(len, map(Trees.load, files)):
            yield batch_of(trees, SCHEMA, frame.unit, detector)

    with atomic(path) as draft:
        rows = pa.RecordBatchReader.from_batches(SCHEMA, batches())
        write_layer(draft, "rejected", rows, "geometry", "Point", frame.crs)
