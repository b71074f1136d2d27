"""The inventory as GeoPackage and GeoParquet, streamed so that memory does not grow with the survey."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyproj import CRS

from crownflow.files import atomic, draft_of
from crownflow.inventory.columns import ATTRIBUTES, GEOMETRIES, batch_of, type_of
from crownflow.inventory.geopackage import METADATA, add_styles, copy_layers, fill_layer, write_layer
from crownflow.inventory.table import Parts, Trees
from crownflow.processes import meanwhile
from crownflow.survey.frame import Frame

BATCH_ROWS = 32_768
LAYERS = {"trees": ("geometry", "Point"), "crowns": ("crown", "Polygon")}


def _survey_parts(parts: Iterable[Trees]) -> tuple[int, dict[str, pa.DataType]]:
    """The count, and every attribute that any part has."""
    count, attributes = 0, dict(ATTRIBUTES)
    for trees in filter(len, parts):
        count += len(trees)
        for name, values in trees.extra.items():
            attributes.setdefault(name, type_of(values))
    return count, attributes


def _batches(parts: Iterable[Trees], schema: pa.Schema, frame: Frame, detector: str) -> Iterator[pa.RecordBatch]:
    for trees in parts:
        for start in range(0, len(trees), BATCH_ROWS):
            yield batch_of(trees[start : start + BATCH_ROWS], schema, frame.unit, detector)


def _geo_metadata(frame: Frame) -> str:
    crs = CRS(frame.crs).to_json_dict()
    columns = {name: {"encoding": "WKB", "geometry_types": [kind], "crs": crs} for name, kind in LAYERS.values()}
    return json.dumps({"version": "1.1.0", "primary_column": "geometry", "columns": columns})


def _write_parquet(parts: Iterable[Trees], schema: pa.Schema, frame: Frame, detector: str, path: Path) -> None:
    texts = [field.name for field in schema if field.type == pa.string()]
    attributes = [name for name in schema.names if name not in GEOMETRIES]
    with pq.ParquetWriter(
        path, schema, compression="snappy", use_dictionary=texts, write_statistics=attributes
    ) as file:
        for batch in _batches(parts, schema, frame, detector):
            file.write_batch(batch)


def write_inventory(
    files: list[Path],
    frame: Frame,
    detector: str,
    gpkg: Path,
    parquet: Path,
    *,
    columns: Sequence[Path] = (),
    layers: Sequence[Path] = (),
    cores: int = 1,
) -> int:
    """Write the trees of all `files` of `Trees.save`, in their order. Returns their number.

    `columns` are files of `save_columns` to join, and `layers` are GeoPackages whose layers are added.
    """
    parts = Parts(files, columns)
    count, attributes = _survey_parts(parts)
    whole = pa.schema(attributes | GEOMETRIES, METADATA | {"geo": _geo_metadata(frame)})

    def write(path: Path, layer: str, trees: Iterable[Trees]) -> None:
        column, kind = LAYERS[layer]
        schema = pa.schema(attributes | {column: pa.binary()})
        rows = pa.RecordBatchReader.from_batches(schema, _batches(trees, schema, frame, detector))
        write_layer(path, layer, rows, column, kind, frame.crs)

    with atomic(gpkg) as gpkg_draft, atomic(parquet) as parquet_draft, draft_of(gpkg.with_stem("points")) as points:
        write(gpkg_draft, "trees", [])  # first, since readers take the first layer by default
        with (
            meanwhile(lambda: write(points, "trees", parts), fork=cores > 1),
            meanwhile(lambda: _write_parquet(parts, whole, frame, detector, parquet_draft), fork=cores > 1),
        ):
            write(gpkg_draft, "crowns", parts)
        fill_layer(gpkg_draft, "trees", points)
        for source in layers:
            copy_layers(source, gpkg_draft)
        add_styles(gpkg_draft)
    return count
