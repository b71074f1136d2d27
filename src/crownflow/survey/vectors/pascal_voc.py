"""Boxes in Pascal VOC files, as LabelImg and the NEON benchmark store them."""

from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd
import shapely

from crownflow.errors import SurveyError
from crownflow.survey.suffixes import voc_files

Size = tuple[int, int]


def _read_one(path: Path) -> tuple[str, Size | None, list[tuple[str | None, shapely.Polygon | None]]]:
    try:
        root = ElementTree.parse(path).getroot()
        if root.tag != "annotation" or not (image := (root.findtext("filename") or "").strip()):
            raise ValueError("expected <annotation> with a <filename>")
        width, height = (round(float(root.findtext(f"size/{side}") or 0)) for side in ("width", "height"))
        boxes: list[tuple[str | None, shapely.Polygon | None]] = []
        for item in root.findall("object"):
            edges = [float(item.findtext(f"bndbox/{edge}") or "") for edge in ("xmin", "ymin", "xmax", "ymax")]
            boxes.append(((item.findtext("name") or "").strip(), shapely.box(*edges)))
    except (ElementTree.ParseError, ValueError, LookupError, OverflowError) as error:
        raise SurveyError(f"{path}: cannot read it as Pascal VOC ({error}). Export the boxes again.") from error
    return image, (width, height) if width and height else None, boxes or [(None, None)]


def read_voc(path: Path) -> tuple[gpd.GeoDataFrame, pd.Series, dict[str, Size]]:
    """Of a file or a folder: the boxes in pixels, the image of each, and the sizes at which the images were labelled.

    An image without boxes has one row without geometry.
    """
    files = [_read_one(file) for file in voc_files(path)]
    if not files:
        raise SurveyError(f"{path}: this folder holds no Pascal VOC files. Name a file.")
    images, labels, boxes = zip(*((image, *box) for image, _, boxes in files for box in boxes))
    table = gpd.GeoDataFrame({"label": labels}, geometry=list(boxes))
    return table, pd.Series(images), {image: size for image, size, _ in files if size}
