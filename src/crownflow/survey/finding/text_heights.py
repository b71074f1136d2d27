"""Heights as text: XYZ files and ASCII grids, however they were saved. They are converted once."""

import codecs
import csv
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from crownflow.errors import SurveyError
from crownflow.files import encoding_of
from crownflow.survey.finding.listing import Workspace
from crownflow.survey.limits import MAX_TEXT_BYTES, MAX_TEXT_CELLS, check_count
from crownflow.survey.rasters.companions import side_file

HEAD_BYTES, CHUNK_ROWS = 16_384, 1_000_000
MIN_FILL, COARSE_STEP = 0.05, 0.2  # points that fill less of a grid with finer steps are a cloud with rounded numbers
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’ \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")
_GRID_START = re.compile(r"\W*(ncols|nrows)\b", re.IGNORECASE)
_PLAIN_GRID = re.compile(rb"(ncols|nrows)[ \t]+\d+[ \t]*\r?\n", re.IGNORECASE)
_AXES = (
    r"x|e|east(ing)?|rechts(wert)?|lon(g|gitude)?",
    r"y|n|north(ing)?|hoch(wert)?|lat(itude)?",
    r"z|h|height|elev(ation)?|alt(itude)?|h(ö|oe)he|value",
)


@dataclass(frozen=True)
class _Table:
    encoding: str
    delimiter: str
    skipped: int  # lines before the first numbers
    columns: list[int]  # of x, y and z


def _head(path: Path) -> tuple[str, str]:
    """The first lines, and the encoding."""
    try:
        with path.open("rb") as file:
            start = file.read(HEAD_BYTES)
    except OSError:
        return "", "utf-8"
    encoding = encoding_of(start)
    return re.sub(r"\r\n?", "\n", codecs.decode(start, encoding, "replace")), encoding


def _cells(line: str, delimiter: str) -> list[str]:
    cells = (
        line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    )
    return [cell.strip(' "') for cell in cells]


def _named_columns(header: list[str]) -> list[int] | None:
    names = [
        re.sub(r"[(\[].*|[\W_]", "", cell.casefold()) for cell in header if not re.fullmatch(r"#|//|[(\[].*", cell)
    ]
    columns = [next((i for i, name in enumerate(names) if re.fullmatch(axis, name)), -1) for axis in _AXES]
    return columns if min(columns) >= 0 else None


def _table(path: Path) -> _Table | None:
    """The columns are x, y and z, unless a header names them in another order."""
    text, encoding = _head(path)
    lines = text.replace("\0", "?").split("\n")[:60]
    for number, line in enumerate(lines):
        for delimiter in ";\t| ,":
            named = (_named_columns(_cells(above, delimiter)) for above in reversed(lines[:number]))
            columns, cells = next(filter(None, named), [0, 1, 2]), _cells(line, delimiter)
            numbers = (_NUMBER.fullmatch(cells[i]) and not cells[i].endswith(",") for i in columns)
            if len(cells) > max(columns) and all(numbers):
                return _Table(encoding, delimiter, number, columns)
    return None


def holds_heights(path: Path) -> bool:
    return is_ascii_grid(path) or _table(path) is not None


def is_ascii_grid(path: Path) -> bool:
    return bool(_GRID_START.match(_head(path)[0]))


def _read_xyz(path: Path) -> np.ndarray:
    """(point, 3), without the rows that have no height."""
    import pandas as pd

    from crownflow.survey.vectors.spreadsheets import is_unknown, numbers

    def as_numbers(cells: pd.Series) -> pd.Series:
        if pd.api.types.is_numeric_dtype(cells):
            return cells.astype(float)
        text = cells.astype("string").fillna("").str.strip("\x1a\0 \t\u00a0")
        values = numbers(text)
        for cell in text[values.isna() & ~is_unknown(text)][:1]:
            raise ValueError(f"{cell[:40]!r} is no number")
        return values

    if not (table := _table(path)):
        raise SurveyError(
            f"{path}: it holds neither an ASCII grid nor rows of x, y and z. Export it as GeoTIFF or LAZ."
        )
    check_count(path, path.stat().st_size, MAX_TEXT_BYTES, "bytes of text")
    parts = []
    try:
        with path.open(encoding=table.encoding, errors="replace") as file:
            for _ in range(table.skipped):
                file.readline()
            form = {"sep": r"\s+" if table.delimiter == " " else table.delimiter, "skipinitialspace": True}
            form |= {"header": None, "usecols": table.columns, "comment": "#", "low_memory": False}
            for chunk in pd.read_csv(file, chunksize=CHUNK_ROWS, **form):
                parts.append(np.column_stack([as_numbers(chunk[column]) for column in table.columns]))
    except ValueError as error:
        raise SurveyError(f"{path}: cannot read it as rows of x, y and z ({error}). Correct that row.") from error
    points = np.concatenate(parts)
    has_place, has_height = np.isfinite(points[:, :2]).all(axis=1), np.isfinite(points[:, 2])
    if len(lost := points[has_height & ~has_place, 2]):
        raise SurveyError(f"{path}: a row with the height {lost[0]:g} lacks its x or y. Correct or delete that row.")
    return points[has_place & has_height]


def _steps(values: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The place of each value among evenly spaced ones, and their spacing."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return None
    gaps = np.diff(distinct)
    usual = gaps[gaps < 1.5 * gaps.min()].mean()  # the numbers are rounded, so single gaps are not exact
    step = np.ptp(distinct) / np.rint(gaps / usual).sum()
    places = (values - distinct[0]) / step
    return (np.rint(places).astype(np.int64), float(step)) if abs(places - np.rint(places)).max() < 0.2 else None


def _write_grid(path: Path, points: np.ndarray, target: Path) -> bool:
    """False if the points are not the middles of a grid's cells."""
    import rasterio
    from affine import Affine

    x, y, z = points.T
    if not (across := _steps(x)) or not (down := _steps(-y)):
        return False
    (col, width), (row, height) = across, down
    shape = int(row.max()) + 1, int(col.max()) + 1
    cells = shape[0] * shape[1]
    if len(points) < MIN_FILL * cells and min(width, height) < COARSE_STEP:
        return False
    check_count(path, cells, MAX_TEXT_CELLS, "cells")
    heights = np.full(shape, np.nan, np.float32)
    heights[row, col] = z
    if (heights[row, col] != z.astype(np.float32)).mean() > 0.01:  # several heights in one place
        return False
    transform = Affine(width, 0, x.min() - width / 2, 0, -height, y.max() + height / 2)
    packing = {"tiled": True, "compress": "deflate", "zlevel": 1, "nodata": np.nan}
    with rasterio.MemoryFile() as memory:  # GDAL only logs a full disk
        with memory.open("GTiff", shape[1], shape[0], 1, None, transform, "float32", **packing) as raster:
            raster.write(heights, 1)
        target.write_bytes(memory.getbuffer())
    return True


def _write_cloud(path: Path, points: np.ndarray, target: Path) -> None:
    import laspy

    header = laspy.LasHeader(version="1.4", point_format=6)
    low, span = np.floor(points.min(axis=0)), np.ptp(points, axis=0)
    degrees = (abs(points[:, :2]) <= 360).all() and (span[:2] < 2).all()
    header.offsets, header.scales = low, np.maximum([*[1e-8 if degrees else 1e-3] * 2, 1e-3], (span + 1) / 2e9)
    if crs := side_file(path, ".prj"):
        wkt = crs.read_text("utf-8-sig", "replace").encode()[:60_000]
        header.vlrs.append(laspy.VLR("LASF_Projection", 2112, "", wkt + b"\0"))
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(target, laz_backend=laspy.LazBackend.Lazrs)


def _write_plain_grid(path: Path, target: Path) -> None:
    """An ASCII grid as GDAL reads it: without a byte-order mark, quotes or a spreadsheet's delimiters."""
    text, encoding = _head(path)
    marks = '";|\x1a' + ("," if re.match(r'\W*\w+"? *,', text) else "")
    with (
        path.open(encoding=encoding, errors="replace") as file,
        target.open("w", encoding="ascii", errors="replace") as out,
    ):
        for line in file:
            line = re.sub(r'"(-?\d+),(\d+)"', r"\1.\2", line)
            if cells := line.translate(dict.fromkeys(map(ord, marks), " ")).replace(",", ".").split():
                print(*cells, file=out)


def as_raster(path: Path, workspace: Workspace) -> Path | None:
    """None if its points form no grid."""
    with path.open("rb") as file:
        if _PLAIN_GRID.match(file.read(64)):
            return path

    def convert(folder: Path) -> None:
        if is_ascii_grid(path):
            _write_plain_grid(path, folder / f"{path.name}.asc")
        elif not _write_grid(path, _read_xyz(path), folder / f"{path.name}.tif"):
            return
        if crs := side_file(path, ".prj"):
            shutil.copyfile(crs, folder / f"{path.name}.prj")

    return next((file for file in workspace.converted([path], convert) if file.suffix != ".prj"), None)


def as_cloud(path: Path, workspace: Workspace) -> Path:
    (cloud,) = workspace.converted(
        [path], lambda folder: _write_cloud(path, _read_xyz(path), folder / f"{path.name}.laz")
    )
    return cloud
