"""One CSV row a tree, with text that no spreadsheet takes for a formula."""

import csv
import re
from typing import Any, TextIO

from crownflow.inventory.exports.stream import POSITIONS, Inventory


def cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    # Where a spreadsheet expects another delimiter, it starts a new cell at these, quoted or not.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])", r"\1'", value)


def write_csv(inventory: Inventory, out: TextIO) -> None:
    out.write("\ufeff")  # without this mark, Excel garbles accents
    writer = csv.writer(out)
    writer.writerow([*map(cell, inventory.attributes), *POSITIONS])
    writer.writerows(map(cell, row) for row in inventory.rows())
