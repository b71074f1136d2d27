"""Putting labels that are in pixels on the map. Each labelled image is a plot."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine

from crownflow.errors import SurveyError
from crownflow.survey.crs import split_crs
from crownflow.survey.frame import Frame
from crownflow.survey.rasters.header import open_raster

NEARBY_FOLDERS = (".", "imagery", "images", "../imagery", "../images", "../JPEGImages", "../RGB")
OVERHANG = 0.1  # of an image's side; labelling tools let a box run a little over the edge


@dataclass(frozen=True)
class Image:
    path: Path
    crs: str | None
    transform: Affine
    size: tuple[int, int]

    @classmethod
    def open(cls, path: Path, crs: str | None = None) -> "Image":
        """`crs` is what the survey has settled for this file."""
        with open_raster(path) as raster:
            crs = crs or split_crs(raster.crs.to_wkt() if raster.crs else None)[0]
            return cls(path, crs, raster.transform, (raster.width, raster.height))

    def on_map(self, shapes: np.ndarray) -> np.ndarray:
        return shapely.transform(shapes, lambda xy: np.column_stack(self.transform @ tuple(xy.T)))

    @property
    def outline(self) -> shapely.Polygon:
        return self.on_map(shapely.box(0, 0, *self.size))


def _find(labels: Path, name: PurePosixPath, namesakes: dict[Path, str]) -> Image:
    """Beside the labels, or else among the survey's images of that name."""
    folder = labels if labels.is_dir() else labels.parent
    settled = {path.resolve(): crs for path, crs in namesakes.items()}
    tried = [folder / name, *(folder / near / tail for tail in (name, name.name) for near in NEARBY_FOLDERS)]
    nearby = next((path for path in tried if path.is_file()), None)
    if nearby and not (image := Image.open(nearby, settled.get(nearby.resolve()))).transform.is_identity:
        return image
    matches = [path for path in namesakes if path.parts[-len(name.parts) :] == name.parts] or list(namesakes)
    if len(matches) > 1:
        raise SurveyError(f"{labels}: `{name}` may be {matches[0]} or {matches[1]}. Put its folder before the name.")
    if matches:
        return Image.open(matches[0], namesakes[matches[0]])
    if nearby:
        raise SurveyError(f"{labels}: its image {nearby} has no position on the map. Add a world file to the image.")
    raise SurveyError(
        f"{labels}: its image `{name}` is neither beside it nor in the survey's imagery. Put the image in one of those."
    )


def _check_fit(labels: Path, image: Image, shapes: np.ndarray, size: tuple[int, int] | None) -> None:
    actual = f"{image.path} has {image.size[0]} × {image.size[1]} pixels"
    if size and size != image.size:
        raise SurveyError(f"{labels}: it was drawn on {size[0]} × {size[1]} pixels, but {actual}. Supply that image.")
    if not len(corners := shapely.get_coordinates(shapes)):
        return
    if (abs(corners / image.size - 0.5) > 0.5 + OVERHANG).any() or corners.max() <= 1:
        raise SurveyError(
            f"{labels}: its labels reach from {corners.min():g} to {corners.max():g}, but {actual}. "
            "Give pixels from the top left corner of the image that was labelled."
        )


def place_on_images(
    labels: Path,
    table: gpd.GeoDataFrame,
    names: pd.Series,
    survey_images: Mapping[str, str],
    sizes: Mapping[str, tuple[int, int]],
) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame, list[Image]]:
    """The trees and the plots in the first image's CRS, and the images."""
    by_name: dict[str, dict[Path, str]] = defaultdict(dict)
    for path, settled in survey_images.items():
        by_name[Path(path).name.casefold()][Path(path)] = settled
    found = []
    for name, rows in names.groupby(names.to_numpy(object)).indices.items():
        written = PurePosixPath(name.replace("\\", "/"))
        found.append((name, rows, _find(labels, written, by_name[written.name.casefold()])))
    crs = next((image.crs for _, _, image in found if image.crs), None)
    shapes, plot = table.geometry.to_numpy().copy(), np.empty(len(table), object)
    plots: dict[Path, tuple[str, shapely.Polygon]] = {}
    for name, rows, image in found:
        _check_fit(labels, image, shapes[rows], sizes.get(name))
        placed = np.append(image.on_map(shapes[rows]), image.outline)
        placed = Frame(crs).geometries_from(image.crs, placed) if crs and image.crs else placed
        shapes[rows], plot[rows] = placed[:-1], plots.setdefault(image.path.resolve(), (name, placed[-1]))[0]
    trees = gpd.GeoDataFrame(table.drop(columns="geometry").assign(plot=plot), geometry=shapes, crs=crs)
    outlines = gpd.GeoDataFrame(list(plots.values()), columns=["plot", "geometry"], crs=crs)
    return trees, outlines, [image for _, _, image in found]
