"""Trees in a CSV file or a workbook, and their sizes in metres whatever unit the columns have."""

import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from crownflow.errors import SurveyError
from crownflow.survey.source import WORKBOOK_SUFFIXES
from crownflow.survey.vectors.spreadsheets import (
    is_unknown,
    key,
    numbers,
    read_sheet,
    read_workbook,
    typed,
    without_totals,
)

LON_LAT = [(lon, lat) for lon in ("longitude", "lon", "long", "lng") for lat in ("latitude", "lat")]
LON_LAT += [("decimallongitude", "decimallatitude"), ("longitud", "latitud"), ("längengrad", "breitengrad")]
BOX = ("xmin", "ymin", "xmax", "ymax")
WKT = [("wkt",), ("geometry",), ("geom",), ("thegeom",)]
X_Y = [("x", "y"), ("easting", "northing"), ("east", "north"), ("rechtswert", "hochwert"), ("utme", "utmn")]
X_Y += [
    (form.format("x"), form.format("y"))
    for form in ("point{}", "{}coord", "{}coordinate", "coord{}", "utm{}", "{}utm", "{}m")
]
IMAGE_COLUMNS = ("imagepath", "filename", "image")
WANTED = "x and y, lon and lat, or wkt; for boxes on an image, image_path, xmin, ymin, xmax and ymax"

UNITS = {
    **dict.fromkeys(["m", "metres", "meters"], 1.0),
    **dict.fromkeys(["ft", "feet", "foot"], 0.3048),
    **{"dm": 0.1, "cm": 0.01},
}
TALLEST_TREE = 120.0  # metres
_UNIT = "|".join(UNITS)


def _layouts(header: list[str]) -> list[tuple[str, ...]]:
    """The ways in which these columns state a position, best first."""
    keys = set(map(key, header))
    return [names for names in (BOX, *LON_LAT, *WKT, *X_Y) if keys.issuperset(names)]


def _shapes(path: Path, cells: pd.DataFrame) -> np.ndarray:
    """None for a row without a position. Inventories write 0, 0 for that too."""
    if cells.shape[1] == 1:
        shapes = shapely.from_wkt(cells.iloc[:, 0].to_numpy(object), on_invalid="ignore")
        unread = shapely.is_missing(shapes)[:, None]
    else:
        values = numbers(pd.Series(cells.to_numpy().ravel(), dtype="string")).to_numpy().reshape(cells.shape)
        unread, shapes = np.isnan(values), np.full(len(cells), None)
        known = ~unread.any(axis=1) & values.any(axis=1)
        shapes[known] = shapely.points(values[known]) if cells.shape[1] == 2 else shapely.box(*values[known].T)
    for row, column in np.argwhere(unread & ~cells.apply(is_unknown).to_numpy(bool))[:1]:
        raise SurveyError(
            f"{path}, line {cells.index[row]}: `{cells.columns[column]}` cannot be {cells.iloc[row, column][:40]!r}. "
            f"Write {'WKT' if cells.shape[1] == 1 else 'a plain number, and degrees as decimals'}, or empty the cell."
        )
    return shapes


def read_tree_list(path: Path, *, whole: bool = False) -> tuple[gpd.GeoDataFrame, pd.Series | None, list[str]]:
    """The rows, some without geometry; the image of each, if they are in pixels; and notes.

    `whole` also keeps the columns of the position, repeated columns, and the values of rows without a position.
    """
    read = read_workbook if path.suffix.lower() in WORKBOOK_SUFFIXES else read_sheet
    sheet, notes = read(path, lambda cells: bool(_layouts(cells)), WANTED)
    if len(sheet) > len(rows := without_totals(sheet)):
        notes.append(f"{path.name}: line {sheet.index[len(rows)]} was taken for a total, and left out.")
    sheet, keys = rows, list(map(key, sheet.columns))
    layout, *others = _layouts(list(sheet.columns))
    if twice := [name for name in layout if keys.count(name) > 1]:
        raise SurveyError(f"{path}: two columns are named `{twice[0]}`. Remove or rename one.")
    position = sheet.iloc[:, [keys.index(name) for name in layout]]
    # An inventory may name a photo of each tree, so other shapes count as pixels only in DeepForest's full form.
    on_image = layout == BOX or (layout not in LON_LAT and {"imagepath", "label"} <= set(keys))
    images = next((sheet.iloc[:, keys.index(name)] for name in IMAGE_COLUMNS if on_image and name in keys), None)
    if others and images is None:
        notes.append(f"{path.name}: it states positions twice. Those in {', '.join(position.columns)} were used.")
    rest = sheet.loc[:, ~sheet.columns.duplicated() & ~sheet.columns.isin([*position.columns, "geometry"])]
    shapes = _shapes(path, position)
    rest = rest.copy()
    rest[shapely.is_missing(shapes)] = ""  # a row of units or a remark must not turn numbers into text
    if whole:
        names: list[str] = []
        for name in sheet.columns:
            while name in names or name == "geometry":
                name += "_input"
            names.append(name)
        rest = sheet.set_axis(names, axis=1)
    columns = pd.DataFrame({name: typed(rest[name]) for name in rest}, sheet.index)
    table = gpd.GeoDataFrame(columns, geometry=shapes, crs="EPSG:4326" if layout in LON_LAT else None)
    return table, images, notes


def _metres(values: pd.Series, unit: float) -> np.ndarray:
    """A cell may name its own unit, as in `45 ft`. Inventories write 0 or -9999 for a size that nobody measured."""
    if pd.api.types.is_numeric_dtype(values):
        metres = values.to_numpy(float, na_value=np.nan) * unit
    else:
        parts = values.astype("string").fillna("").str.lower().str.extract(rf"(?s)^(.*?)\s*({_UNIT})?\s*$")
        metres = numbers(parts[0]).to_numpy() * parts[1].map(lambda name: UNITS.get(name, unit)).to_numpy(float)
    return np.where(np.isfinite(metres) & (metres > 0), metres, np.nan)


def lengths(table: pd.DataFrame, name: str) -> np.ndarray | None:
    """Of the column that matches the pattern `name`, with or without a unit: `Height (ft)` and `height_ft` are feet."""
    found = []
    for column in table.columns:
        if match := re.fullmatch(rf"(?:{name})(?:(?:in)?({_UNIT}))?", re.sub(r"[\W_]", "", str(column).lower())):
            unit = UNITS.get(match[1], 1.0)
            found.append(((match[1] is None, unit != 1), _metres(table[column], unit)))
    return min(found, key=lambda item: (np.isnan(item[1]).all(), item[0]))[1] if found else None


def _could_be_heights(z: np.ndarray) -> bool:
    """Tree heights spread widely. The elevations of one place are large, lie close together, or pass through 0."""
    low, middle, high = np.percentile(z, [5, 50, 95])
    return bool(high <= TALLEST_TREE and middle >= 3 and low < 0.6 * high)


def tree_heights(table: pd.DataFrame) -> tuple[np.ndarray, str | None]:
    """Metres, NaN where unknown; and what had to be assumed."""
    if (heights := lengths(table, "(?:tree|total)?height")) is not None:
        return heights, None
    unknown, z = np.full(len(table), np.nan), lengths(table, "z")
    if z is None or np.isnan(z).all():
        return unknown, None
    if {"treeID", "Z"} <= set(table.columns) and np.nanmax(z) <= TALLEST_TREE:  # as lidR writes tree tops
        return z, None
    if _could_be_heights(z[~np.isnan(z)]):
        return z, "the column Z was read as tree heights. If it holds elevations, name it `elevation`."
    return (
        unknown,
        "the column Z looks like elevations, and was not used. If it holds tree heights, name it `height_m`.",
    )


def crown_diameters(table: pd.DataFrame) -> np.ndarray:
    diameters = lengths(table, "crowndiameter")
    return np.full(len(table), np.nan) if diameters is None else diameters
