"""GeoJSON as RFC 7946 has it: longitude and latitude, with rings anticlockwise."""

import json
from typing import TextIO

import shapely

from crownflow.inventory.exports.stream import Inventory


def write_geojson(inventory: Inventory, out: TextIO, *, crowns: bool) -> None:
    # GDAL's writer makes an export over 30% slower (benchmarks/libraries.py).
    out.write('{"type":"FeatureCollection","crownflow_format":1,"features":[')
    separator = "\n"
    for batch in inventory.batches():
        shapes = inventory.in_degrees(inventory.shapes(batch, "crown" if crowns else "geometry"))
        rows = batch.select(inventory.attributes).to_pylist()
        for row, geometry in zip(rows, shapely.to_geojson(shapely.orient_polygons(shapes))):
            properties = json.dumps(row, ensure_ascii=False, separators=(",", ":"))
            out.write(f'{separator}{{"type":"Feature","properties":{properties},"geometry":{geometry or "null"}}}')
            separator = ",\n"
    out.write("\n]}\n")
