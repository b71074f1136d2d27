"""The inventory as GeoPackage and GeoParquet, streamed so that memory does not grow with the survey."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyproj import CRS

from crownflow.files import atomic, draft_of
from crownflow.inventory.columns import ATTRIBUTES, GEOMETRIES, batch_of, type_of
from crownflow.inventory.geopackage import METADATA, add_styles, copy_layers, fill_layer, write_layer
from crownflow.inventory.previous import Previous
from crownflow.inventory.table import Ids, Parts, Trees
from crownflow.inventory.user_columns import UserColumns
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
            if not name.startswith("_"):
                attributes.setdefault(name, type_of(values))
    return count, attributes


def _geo_metadata(frame: Frame) -> str:
    crs = CRS(frame.crs).to_json_dict()
    columns = {name: {"encoding": "WKB", "geometry_types": [kind], "crs": crs} for name, kind in LAYERS.values()}
    return json.dumps({"version": "1.1.0", "primary_column": "geometry", "columns": columns})


def _write_parquet(batches: Iterable[pa.RecordBatch], schema: pa.Schema, path: Path) -> None:
    texts = [field.name for field in schema if field.type == pa.string()]
    attributes = [name for name in schema.names if name not in GEOMETRIES]
    with pq.ParquetWriter(
        path, schema, compression="snappy", use_dictionary=texts, write_statistics=attributes
    ) as file:
        for batch in batches:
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
    ids: Ids = np.asarray,
    given: UserColumns | None = None,
    previous: Previous | None = None,
    cores: int = 1,
) -> int:
    """Write the trees of all `files` of `Trees.save`, in their order. Returns their number.

    `columns` are files of `save_columns` to join, and `layers` are GeoPackages whose layers are added.
    `given` has the corrections' values, by position. They count before the user's columns in `previous`.
    """
    parts = Parts(files, columns)
    count, attributes = _survey_parts(parts)
    ours = {*attributes}
    earlier = previous.user_columns(ours) if previous else []
    for table in [*earlier, *filter(None, [given])]:
        attributes = table.added_to(attributes)
    whole = pa.schema(attributes | GEOMETRIES, METADATA | {"geo": _geo_metadata(frame)})

    def batches(parts: Iterable[Trees], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        for trees in (part[start : start + BATCH_ROWS] for part in parts for start in range(0, len(part), BATCH_ROWS)):
            batch = batch_of(trees, schema, frame.unit, detector, ids)
            for table in earlier:
                batch = table.filled_into(batch, batch["tree_id"].to_numpy())
            yield given.filled_into(batch, trees.tree_id) if given else batch

    def write(path: Path, layer: str, trees: Iterable[Trees]) -> None:
        column, kind = LAYERS[layer]
        schema = pa.schema(attributes | {column: pa.binary()})
        rows = pa.RecordBatchReader.from_batches(schema, batches(trees, schema))
        write_layer(path, layer, rows, column, kind, frame.crs)

    with atomic(gpkg) as gpkg_draft, atomic(parquet) as parquet_draft, draft_of(gpkg.with_stem("points")) as points:
        write(gpkg_draft, "trees", [])  # first, since readers take the first layer by default
        with (
            meanwhile(lambda: write(points, "trees", parts), fork=cores > 1),
            meanwhile(lambda: _write_parquet(batches(parts, whole), whole, parquet_draft), fork=cores > 1),
        ):
            write(gpkg_draft, "crowns", parts)
        fill_layer(gpkg_draft, "trees", points)
        for source in layers:
            copy_layers(source, gpkg_draft)
        if previous:
            present = ids(np.concatenate([trees.tree_id for trees in parts]))
            previous.write_retired(gpkg_draft, present, {k: v for k, v in attributes.items() if k not in ours}, earlier)
        add_styles(gpkg_draft)
    return count
