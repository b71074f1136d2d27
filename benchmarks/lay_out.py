"""From a publisher's files to a survey folder with its reference.gpkg."""

import io
import sys
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import geopandas as gpd
import pandas as pd
import rasterio
import shapely
from affine import Affine
from archives import Published, opened

from crownflow.files import atomic_folder
from crownflow.survey.vectors.annotations import read_voc

# Where each publisher keeps a plot's files.
FILES = {
    "neon": {"imagery": "RGB/{}.tif", "lidar": "LiDAR/{}.laz", "chm": "CHM/{}_CHM.tif"},
    "idtrees": {"imagery": "RGB/{}.tif", "lidar": "LAS/{}.las", "spectral": "HSI/{}.tif"},
    "ventura": {"imagery": "images/{}.tif"},
}
NEON_PIXEL = 0.1
MADE_UP_CORNER, MADE_UP_SPACING = (500_000, 4_000_000), 600  # metres; so far apart that no plot sees another


@dataclass(frozen=True)
class Dataset:
    """An entry under `surveys` in datasets.yaml."""

    publisher: str
    archives: list[str]
    layers: list[str]
    trees: int
    plots: list[str] = field(default_factory=list)
    plots_file: str | None = None  # the publisher's own list
    made_up_crs: str | None = None


@dataclass(frozen=True)
class Plot:
    name: str
    transform: Affine
    crs: str
    area: shapely.Polygon

    @classmethod
    def of(cls, image: Path) -> "Plot":
        with rasterio.open(image) as raster:
            return cls(image.stem, raster.transform, raster.crs.to_string(), shapely.box(*raster.bounds))

    def from_pixels(self, shapes: gpd.GeoSeries) -> gpd.GeoDataFrame:
        return gpd.GeoDataFrame(geometry=shapes.affine_transform(self.transform.to_shapely()), crs=self.crs)


def neon_trees(published: Published, plot: Plot, scratch: Path) -> gpd.GeoDataFrame:
    """Boxes in pixels, in a Pascal VOC file for each plot."""
    (path := scratch / f"{plot.name}.xml").write_bytes(published.read(path.name))
    boxes, _, _ = read_voc(path)
    return plot.from_pixels(boxes.geometry.dropna())


def idtrees_trees(published: Published, plot: Plot, scratch: Path) -> gpd.GeoDataFrame:
    """Boxes on the map, in a Shapefile for each site. A table of stems gives the species of most."""
    path = scratch / f"train_{plot.name.split('_')[0]}.shp"
    for part in (path.with_suffix(suffix) for suffix in (".shp", ".shx", ".dbf")):
        part.write_bytes(published.read(f"ITC/{part.name}"))
    crowns = gpd.read_file(path)
    crowns = crowns[crowns.centroid.within(plot.area)]
    stems = pd.read_csv(io.BytesIO(published.read("Field/train_data.csv")), encoding_errors="replace")
    species = crowns["indvdID"].map(dict(zip(stems["indvdID"], stems["taxonID"])))
    return gpd.GeoDataFrame({"species": species}, geometry=crowns.geometry, crs=plot.crs)


def ventura_trees(published: Published, plot: Plot, scratch: Path) -> gpd.GeoDataFrame:
    """The column and row of each tree's pixel. A crop without trees has no file."""
    path = f"csv/{plot.name}.csv"
    pixels = pd.read_csv(io.BytesIO(published.read(path) if published.has(path) else b"x,y"), dtype=float)
    return plot.from_pixels(gpd.GeoSeries.from_xy(pixels["x"] + 0.5, pixels["y"] + 0.5))


TREES = {"neon": neon_trees, "idtrees": idtrees_trees, "ventura": ventura_trees}


def make_up_position(image: Path, number: int, crs: str) -> None:
    west, north = MADE_UP_CORNER
    with warnings.catch_warnings(action="ignore"), rasterio.open(image, "r+") as raster:  # that it has none yet
        raster.crs = crs
        raster.transform = Affine(NEON_PIXEL, 0, west + number * MADE_UP_SPACING, 0, -NEON_PIXEL, north)


def copy_plot(published: Published, dataset: Dataset, name: str, folder: Path) -> None:
    for layer in dataset.layers:
        source = FILES[dataset.publisher][layer].format(name)
        (folder / layer).mkdir(exist_ok=True)
        (folder / layer / Path(source).name).write_bytes(published.read(source))


def lay_out(dataset: Dataset, archives: list[Path], folder: Path) -> None:
    with opened(archives) as published, atomic_folder(folder) as draft, tempfile.TemporaryDirectory() as scratch:
        names = published.read(dataset.plots_file).decode().split() if dataset.plots_file else dataset.plots
        plots, tables = [], []
        for number, name in enumerate(names):
            copy_plot(published, dataset, name, draft)
            image = draft / "imagery" / f"{name}.tif"
            if dataset.made_up_crs:
                make_up_position(image, number, dataset.made_up_crs)
            plots.append(plot := Plot.of(image))
            tables.append(TREES[dataset.publisher](published, plot, Path(scratch)).assign(plot=name))
        trees = pd.concat(tables, ignore_index=True)
        areas = gpd.GeoDataFrame({"plot": names}, geometry=[plot.area for plot in plots], crs=trees.crs)
        areas.to_file(draft / "reference.gpkg", layer="plots")
        trees.to_file(draft / "reference.gpkg", layer="trees")
    if len(trees) != dataset.trees:
        print(
            f"Warning: {folder.name} has {len(trees)} reference trees. The manual's figures are from a copy with "
            f"{dataset.trees}, so yours will differ.",
            file=sys.stderr,
        )
