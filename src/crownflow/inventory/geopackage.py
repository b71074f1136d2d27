"""Putting layers into a GeoPackage quickly."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import pyarrow as pa
import pyogrio

from crownflow import __version__

METADATA = {"crownflow_format": "1", "crownflow_version": __version__}
VERSION = {"VERSION": "1.3"}  # QGIS on GDAL before 3.7 warns of 1.4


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


def write_layer(draft: Path, layer: str, rows: pa.RecordBatchReader, column: str, kind: str, crs: str) -> None:
    """`column` holds WKB of the geometry type `kind`."""
    with _without_disk_syncs():
        pyogrio.write_arrow(
            rows,
            draft,
            layer=layer,
            driver="GPKG",
            geometry_name=column,
            geometry_type=kind,
            crs=crs,
            layer_metadata=METADATA,
            dataset_options=VERSION,
            layer_options={"GEOMETRY_NAME": "geom", "SPATIAL_INDEX": "YES"},
        )


def copy_layers(source: Path, draft: Path) -> None:
    for layer, kind in pyogrio.list_layers(source):
        with pyogrio.open_arrow(source, layer=layer, use_pyarrow=True) as (about, reader):
            write_layer(draft, layer, reader, about["geometry_name"], kind, about["crs"])


def fill_layer(draft: Path, layer: str, source: Path) -> None:
    """Give an empty layer the rows and the spatial index of its twin in another file, both from `write_layer`.

    GDAL would parse each row and build the index again, which takes five times as long.
    """
    index = [f"rtree_{layer}_geom_{part}" for part in ("node", "parent", "rowid")]
    with closing(sqlite3.connect(draft, isolation_level=None)) as database:
        database.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF")
        database.execute("ATTACH ? AS twin", [str(source)])
        own = "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?"
        triggers = dict(database.execute(own, [layer]))
        database.execute("BEGIN")
        for name in triggers:
            database.execute(f'DROP TRIGGER "{name}"')
        for table in (layer, *index):
            database.execute(f'DELETE FROM main."{table}"')
            database.execute(f'INSERT INTO main."{table}" SELECT * FROM twin."{table}"')
        for table, columns in (("gpkg_contents", "min_x, min_y, max_x, max_y"), ("gpkg_ogr_contents", "feature_count")):
            update = f"UPDATE main.{table} SET ({columns}) = (SELECT {columns} FROM twin.{table} WHERE table_name = :n)"
            database.execute(f"{update} WHERE table_name = :n", {"n": layer})
        for definition in triggers.values():
            database.execute(definition)
        database.execute("COMMIT")
