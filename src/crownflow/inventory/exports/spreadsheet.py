"""One CSV row a tree, with text that no spreadsheet takes for a formula."""

import csv
import re
from typing import Any, TextIO

import numpy as np
import shapely

from crownflow.inventory.exports.stream import Inventory


def cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    # Where a spreadsheet expects another delimiter, it starts a new cell at these, quoted or not.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@])", r"\1'", value)


def write_csv(inventory: Inventory, out: TextIO) -> int:
    out.write("\ufeff")  # without this mark, Excel garbles accents
    writer = csv.writer(out)
    writer.writerow([*inventory.attributes, "x", "y", "longitude", "latitude"])
    for batch in inventory.batches():
        points = inventory.shapes(batch, "geometry")
        xy = shapely.get_coordinates(points).round(3)
        degrees = (
            np.full(xy.shape, None) if inventory.is_local else shapely.get_coordinates(inventory.in_degrees(points))
        )
        columns = [map(cell, batch[name].to_pylist()) for name in inventory.attributes]
        writer.writerows(zip(*columns, *np.hstack([xy, degrees]).T.tolist()))
    return inventory.file.metadata.num_rows
