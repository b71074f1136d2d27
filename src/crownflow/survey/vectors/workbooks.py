"""Excel workbooks, as the same sheet of text that a CSV file gives."""

import datetime
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crownflow.errors import CrownflowError, SurveyError
from crownflow.survey.limits import MAX_WORKBOOK_BYTES, check_count
from crownflow.survey.vectors.spreadsheets import TITLE_ROWS, as_sheet

MAX_COLUMNS = 1024


def _text(value: Any) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # many writers state a wrong size, which would cut the sheet short
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, [_text(value) for value in values[:MAX_COLUMNS]]


def _read(book: Any, path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> tuple[pd.DataFrame, list[str]]:
    tables = {}
    for sheet in book.worksheets:
        rows = _rows(sheet)
        header = next((cells for _, cells in islice(rows, TITLE_ROWS) if is_header(cells)), None)
        if header and sheet.sheet_state == "visible":
            tables[sheet.title] = header, rows
    if not tables:
        raise SurveyError(f"{path}: no row of any sheet names the position columns. Name them {wanted}.")
    title = next((title for title in tables if title.lower() == "trees"), None)
    notes = []
    if title is None:
        title, *others = tables
        if others:
            notes.append(
                f"{path.name}: only the sheet `{title}` was read, though `{others[0]}` has positions too. "
                "Put all trees on one sheet, and name it `trees`."
            )
    header, rows = tables[title]
    return as_sheet(header, dict(rows)), notes


def read_workbook(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> tuple[pd.DataFrame, list[str]]:
    """As `read_sheet`, of the sheet named `trees`, or else of the first with such a header."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles, which are not read
        try:
            check_count(path, sum(m.file_size for m in zipfile.ZipFile(file).infolist()), MAX_WORKBOOK_BYTES, "bytes")
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                return _read(book, path, is_header, wanted)
        except CrownflowError:
            raise
        except Exception as error:  # openpyxl passes on whatever its parsers raise
            raise SurveyError(
                f"{path}: cannot read it as an Excel workbook ({error}). Save it again as .xlsx without a password, "
                "or as CSV."
            ) from error
