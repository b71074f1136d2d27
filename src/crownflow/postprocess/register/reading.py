"""A register with every row and column, also the rows that have no position."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from crownflow.errors import SurveyError
from crownflow.survey.frame import Frame
from crownflow.survey.source import Hints
from crownflow.survey.vectors.annotations import FileLayers, centres, is_list, place_annotations, read_layers
from crownflow.survey.vectors.formats import gdal_name, is_parquet
from crownflow.survey.vectors.reading import pick_layer, read_table
from crownflow.survey.vectors.spreadsheets import is_unknown, numbers
from crownflow.survey.vectors.tree_lists import read_tree_list

DBH_UNITS = {"cm": 1.0, "mm": 0.1, "in": 2.54}
NULLABLE = {"int16": "Int16", "int32": "Int32", "int64": "Int64", "bool": "boolean"}


@dataclass(frozen=True)
class Register:
    columns: pd.DataFrame  # the user's own
    xy: np.ndarray  # (row, 2) metres of the frame; NaN without a position
    dbh: np.ndarray  # centimetres; NaN where unknown
    species: np.ndarray  # "" where unknown
    notes: list[str]
    hints: Hints  # those that were needed


def _as_stored(table: gpd.GeoDataFrame, path: Path, layer: str) -> gpd.GeoDataFrame:
    """pyogrio makes floats of whole numbers with gaps, and leaves out an id column that serves as the layer's key."""
    name = gdal_name(path)
    info = pyogrio.read_info(name, layer)
    for column, kind in zip(info["fields"], info["dtypes"]):
        if kind in NULLABLE and column in table:
            table[column] = table[column].astype(NULLABLE[kind])
    if (key := info["fid_column"]) and key.lower() != "fid" and key not in table:
        table.insert(0, key, pyogrio.read_bounds(name, layer)[0])
    return table


def _read(path: Path, hints: Hints, notes: list[str]) -> gpd.GeoDataFrame:
    if not is_list(path):
        layer = pick_layer(path, "register", "trees", "crowns")
        table = read_table(path, layer, notes=notes, keep_empty=True)
        return table if is_parquet(path) else _as_stored(table, path, layer)
    if not path.is_dir() and path.suffix.lower() not in (".xml", ".gpx"):
        table, images, found = read_tree_list(path, whole=True)
        if images is None:
            notes += found
            return table.reset_index(drop=True)
    return read_layers(path, hints).trees


def _column(table: pd.DataFrame, name: str) -> pd.Series | None:
    """As text. `DBH (cm)` counts as `dbh_cm`."""
    for column in table.columns:
        if "".join(filter(str.isalnum, str(column))).casefold() == name:
            return table[column].astype("string").fillna("").str.strip()
    return None


def _diameters(table: pd.DataFrame, path: Path, notes: list[str]) -> np.ndarray:
    unit = next((unit for unit in DBH_UNITS if _column(table, f"dbh{unit}") is not None), "cm")
    if (cells := _column(table, f"dbh{unit}")) is None:
        if similar := [str(name) for name in table.columns if str(name).casefold().startswith(("dbh", "bhd"))]:
            notes.append(f"{path.name}: `{similar[0]}` states no known unit. Name it `dbh_cm` to calibrate on it.")
        return np.full(len(table), np.nan)
    values = numbers(cells.str.replace(rf"(?i)\s*{unit}$", "", regex=True))
    if (unread := values.isna() & ~is_unknown(cells)).any():
        example = cells[unread].iloc[0][:20]
        notes.append(f"{path.name}: {unread.sum():,} values of `dbh_{unit}`, such as {example!r}, are no number.")
    return values.where(values > 0).to_numpy(float) * DBH_UNITS[unit]


def read_register(path: Path, frame: Frame, hints: Hints) -> Register:
    notes: list[str] = []
    try:
        table = _read(path, hints, notes)
    except OSError as error:
        raise SurveyError(f"{path}: cannot open it ({error.strerror}). Correct `register`.") from error
    shapes = table.geometry.to_numpy()
    if not (placed := ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)).any():
        raise SurveyError(f"{path}: no row of it has a position. Add some, or name another file.")
    if (shapely.get_dimensions(shapes) == 1).any():
        raise SurveyError(f"{path}: it holds lines. Give each tree as a point, or as the polygon of its crown.")
    if not placed.all():
        notes.append(f"{path.name}: {(~placed).sum():,} of its rows have no position. Their status is `outside`.")
    read = place_annotations(path, FileLayers(table.loc[placed, [table.geometry.name]], None, notes), frame, hints)
    xy = np.full((len(table), 2), np.nan)
    xy[placed] = shapely.get_coordinates(shapely.centroid(centres(read.trees.geometry.to_numpy())))
    columns, notes = pd.DataFrame(table.drop(columns=table.geometry.name)), list(read.warnings)
    names = _column(columns, "species")
    species = np.full(len(table), "") if names is None else names.where(~is_unknown(names), "").str[:80].to_numpy(str)
    return Register(columns, xy, _diameters(columns, path, notes), species, notes, read.hints)
