"""Two surveys of one very large file each, for `speed.py`, made from a survey of many small files.

    python benchmarks/large_files.py SURVEY OUT

OUT/points gets the survey's first 100 million points as one LAZ file. OUT/image gets one GeoTIFF of 40,000 × 40,000
pixels of 5 cm, filled with the survey's images. A layer that the survey lacks is left out.
"""

import argparse
from itertools import cycle
from pathlib import Path

import laspy
import numpy as np
import rasterio
from affine import Affine
from rasterio.windows import Window

POINTS = 100_000_000
SIDE, PIXEL, PIECE = 40_000, 0.05, 4096


def write_points(files: list[Path], target: Path) -> None:
    """The files must share their point format."""
    target.parent.mkdir(parents=True)
    with laspy.open(files[0]) as first, laspy.open(target, "w", header=first.header) as writer:
        for path in files:
            writer.write_points(laspy.read(path).points[: POINTS - writer.header.point_count])
        print(f"{target}: {writer.header.point_count:,} points")


def write_image(files: list[Path], target: Path) -> None:
    target.parent.mkdir(parents=True)
    with rasterio.open(files[0]) as first:
        place = {"crs": first.crs, "transform": Affine(PIXEL, 0, first.bounds.left, 0, -PIXEL, first.bounds.top)}
    packing = {"tiled": True, "compress": "jpeg", "photometric": "ycbcr", "bigtiff": "yes"}
    with rasterio.open(target, "w", width=SIDE, height=SIDE, count=3, dtype="uint8", **place, **packing) as image:
        for (row, col), path in zip(np.ndindex(*[-(-SIDE // PIECE)] * 2), cycle(files)):
            window = Window(col * PIECE, row * PIECE, PIECE, PIECE).crop(SIDE, SIDE)
            with rasterio.open(path) as source:
                part = Window(0, 0, *(side * PIXEL / source.res[0] for side in (window.width, window.height)))
                image.write(source.read((1, 2, 3), window=part, out_shape=(window.height, window.width)), window=window)
    print(f"{target}: {SIDE:,} × {SIDE:,} pixels")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("survey", type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    if clouds := sorted(arguments.survey.glob("lidar/*.la[sz]")):
        write_points(clouds, arguments.out / "points" / "lidar" / "all.laz")
    if images := sorted(arguments.survey.glob("imagery/*.tif")):
        write_image(images, arguments.out / "image" / "imagery" / "all.tif")
