"""The inventory as GeoPackage and GeoParquet, streamed so that memory does not grow with the survey."""

import json
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
from pyproj import CRS

from crownflow import __version__
from crownflow.files import atomic
from crownflow.inventory.columns import ATTRIBUTES, GEOMETRIES, batch_of, type_of
from crownflow.inventory.parts import Parts
from crownflow.inventory.styles import add_styles
from crownflow.inventory.table import Trees
from crownflow.survey.frame import Frame

METADATA = {"crownflow_format": "1", "crownflow_version": __version__}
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


def _write_parquet(batches: Iterator[pa.RecordBatch], schema: pa.Schema, path: Path) -> None:
    texts = [field.name for field in schema if field.type == pa.string()]
    attributes = [name for name in schema.names if name not in GEOMETRIES]
    with pq.ParquetWriter(
        path, schema, compression="snappy", use_dictionary=texts, write_statistics=attributes
    ) as file:
        for batch in batches:
            file.write_batch(batch)


@contextmanager
def _without_disk_syncs() -> Iterator[None]:
    """SQLite would wait for the disk after every batch, to protect a draft that a failure discards anyway."""
    option = "OGR_SQLITE_SYNCHRONOUS"
    before = pyogrio.get_gdal_config_option(option)
    pyogrio.set_gdal_config_options({option: False})
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options({option: before})


def _copy_layers(source: Path, target: Path) -> None:
    for layer, kind in pyogrio.list_layers(source):
        with pyogrio.open_arrow(source, layer=layer, use_pyarrow=True) as (about, reader):
            place = {"geometry_name": about["geometry_name"], "geometry_type": kind, "crs": about["crs"]}
            pyogrio.write_arrow(reader, target, layer=layer, driver="GPKG", layer_metadata=METADATA, **place)


def write_inventory(
    files: list[Path],
    frame: Frame,
    detector: str,
    gpkg: Path,
    parquet: Path,
    *,
    columns: Sequence[Path] = (),
    layers: Sequence[Path] = (),
) -> int:
    """Write the trees of all `files` of `Trees.save`, in their order. Returns their number.

    `columns` are files of `save_columns` to join, and `layers` are GeoPackages whose layers are added.
    """
    parts = Parts(files, columns)
    count, attributes = _survey_parts(parts)
    whole = pa.schema(attributes | GEOMETRIES, METADATA | {"geo": _geo_metadata(frame)})
    with (
        atomic(gpkg) as gpkg_draft,
        atomic(parquet) as parquet_draft,
        _without_disk_syncs(),
        ThreadPoolExecutor(1) as beside,
    ):
        parquet_done = beside.submit(_write_parquet, _batches(parts, whole, frame, detector), whole, parquet_draft)
        for layer, (geometry, kind) in LAYERS.items():
            schema = pa.schema(attributes | {geometry: pa.binary()})
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(schema, _batches(parts, schema, frame, detector)),
                gpkg_draft,
                layer=layer,
                driver="GPKG",
                geometry_name=geometry,
                geometry_type=kind,
                crs=frame.crs,
                layer_metadata=METADATA,
                dataset_options={"VERSION": "1.3"},  # QGIS on GDAL before 3.7 warns of 1.4
                layer_options={"GEOMETRY_NAME": "geom", "SPATIAL_INDEX": "YES"},
            )
        for source in layers:
            _copy_layers(source, gpkg_draft)
        add_styles(gpkg_draft)
        parquet_done.result()
    return count
