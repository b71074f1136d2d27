"""One VRT a layer over its tiles. The plan gives every tile's place, so none is opened."""

import os
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from crownflow.files import write_text
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import Tile
from crownflow.survey.frame import Frame

Piece = tuple[Path | None, Tile]  # None where a tile lacks the layer
MASKS = {"vegetation", "canopy"}
PUBLISHED = MASKS | {"dtm", "dsm", "nhm", "chm", "ndvi", "greenness", "shadow"}  # their tiles get overviews
OVERVIEWS = (8, 32)  # stored in the tiles; finer ones would cost more to write than they save in reading
SMALLEST_OVERVIEW = 64  # pixels a side
MASK_TYPE, VALUE_TYPE = ("Byte", "255"), ("Float32", "nan")  # GDAL's data type, and nodata


def overview_factors(grid: Grid, factors: Iterable[int] = OVERVIEWS) -> list[int]:
    return [factor for factor in factors if max(grid.shape) >= factor * SMALLEST_OVERVIEW]


def _rectangle(inner: Grid, outer: Grid) -> dict[str, str]:
    rows, cols = outer.slices(inner)
    return {"xOff": str(cols.start), "yOff": str(rows.start), "xSize": str(inner.width), "ySize": str(inner.height)}


def _mosaic(layer: str, pieces: list[Piece], frame: Frame, pixel: float, folder: Path) -> Element:
    whole = Grid.covering(Bounds.around(tile.core for _, tile in pieces), pixel)
    data_type, nodata = MASK_TYPE if layer in MASKS else VALUE_TYPE
    root = Element("VRTDataset", rasterXSize=str(whole.width), rasterYSize=str(whole.height))
    SubElement(root, "SRS").text = frame.crs
    SubElement(root, "GeoTransform").text = ", ".join(map(str, frame.transform_of(whole).to_gdal()))
    band = SubElement(root, "VRTRasterBand", dataType=data_type, band="1")
    SubElement(band, "Description").text = layer
    SubElement(band, "NoDataValue").text = nodata
    for path, tile in sorted((path, tile) for path, tile in pieces if path):
        core, stored = Grid.covering(tile.core, pixel), Grid.covering(tile.padded, pixel)
        source = SubElement(band, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT="1").text = Path(os.path.relpath(path, folder)).as_posix()
        SubElement(source, "SourceBand").text = "1"
        size = {"RasterXSize": str(stored.width), "RasterYSize": str(stored.height)}
        SubElement(source, "SourceProperties", size, DataType=data_type)
        SubElement(source, "SrcRect", _rectangle(core, stored))
        SubElement(source, "DstRect", _rectangle(core, whole))
    if factors := overview_factors(whole, (OVERVIEWS[0] * 4**level for level in range(6))):
        # These hold no pixels. They tell a GIS that coarse reads are cheap, and GDAL serves them from the tiles'.
        SubElement(root, "OverviewList", resampling="nearest").text = " ".join(map(str, factors))
    indent(root)
    return root


def write_mosaics(pieces: dict[str, list[Piece]], frame: Frame, pixel: float, folder: Path) -> None:
    """Write `folder`/<layer>.vrt from the cores of files that cover `Grid.covering(tile.padded, pixel)`."""
    for layer, files in pieces.items():
        if files:
            root = _mosaic(layer, files, frame, pixel, folder)
            write_text(folder / f"{layer}.vrt", tostring(root, encoding="unicode") + "\n")
