"""DeepForest's CSV: the box of each crown, in pixels of each image that holds the tree's point."""

import csv
import os
from pathlib import Path
from typing import TextIO

import numpy as np
import shapely

from crownflow.inventory.exports.spreadsheets import cell
from crownflow.inventory.exports.stream import Inventory
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.image_labels import Image

COLUMNS = ("image_path", "xmin", "ymin", "xmax", "ymax", "label", "score", "tree_id", "species")
LABEL = "Tree"  # the one class of DeepForest's tree model


def image_root(images: list[Image]) -> Path:
    """What DeepForest calls `root_dir`."""
    return Path(os.path.commonpath([image.path.parent for image in images]))


def _in_pixels(shapes: np.ndarray, crs: str, image: Image) -> np.ndarray:
    shapes = Frame(image.crs or crs).geometries_from(crs, shapes)
    return shapely.transform(shapes, lambda xy: np.column_stack(~image.transform @ tuple(xy.T)))


def write_deepforest(inventory: Inventory, out: TextIO, images: list[Image]) -> int:
    frame, root, count = Frame(inventory.crs), image_root(images), 0
    outlines = [frame.geometries_from(image.crs or frame.crs, image.outline) for image in images]
    index = shapely.STRtree(outlines)
    writer = csv.writer(out)
    writer.writerow(COLUMNS)
    for batch in inventory.batches():
        tree, number = index.query(inventory.shapes(batch, "geometry"), "intersects")
        crowns = inventory.shapes(batch, "crown")
        for holder in np.unique(number):
            image, rows = images[holder], tree[number == holder]
            name = image.path.relative_to(root).as_posix()
            name = name if name[0].isalnum() else f"./{name}"  # still the same path, and no formula
            boxes = shapely.bounds(_in_pixels(crowns[rows], frame.crs, image)).clip(0, image.size * 2).round(2)
            for box, row in zip(boxes.tolist(), batch.select(list(COLUMNS[6:])).take(rows).to_pylist()):
                if box[0] < box[2] and box[1] < box[3]:
                    writer.writerow([cell(name), *box, LABEL, *map(cell, row.values())])
                    count += 1
    return count
