"""Writing a generated scene as a survey folder."""

from datetime import date
from pathlib import Path

import laspy
import numpy as np
import pyogrio.raw
import pyproj
import rasterio
import shapely
from affine import Affine

from crownflow.demo.laser import POINT, scan
from crownflow.demo.layout import make_scene
from crownflow.demo.photo import BANDS, photograph
from crownflow.demo.scene import CRS, Scene
from crownflow.demo.surfaces import Surfaces, make_surfaces, visible_crowns
from crownflow.errors import SurveyError
from crownflow.files import atomic_folder
from crownflow.geometry.grid import Bounds
from crownflow.survey.frame import Frame
from crownflow.training.suggest.random_plots import design_columns, draw_plots

LIDAR_FILES = tuple(f"lidar/demo_{quarter}.laz" for quarter in ("sw", "se", "nw", "ne"))
SAMPLED_PLOTS = 12  # of 36, as `crownflow suggest --random` would draw them
IMAGE_FILE = "imagery/demo.tif"
FILES = (*LIDAR_FILES, IMAGE_FILE, "buildings.gpkg", "roads.gpkg", "reference.gpkg")


def write_demo(folder: Path, *, seed: int = 0, side: int = 240) -> None:
    """Write a square survey, `side` metres wide, with known trees. An earlier demo in `folder` is replaced."""
    _refuse_other_files(folder)
    scene = make_scene(seed=seed, side=side)
    surfaces = make_surfaces(scene)
    points = scan(scene, surfaces)
    quarter = (points["x"] >= scene.west + side / 2) + 2 * (points["y"] >= scene.south + side / 2)
    with atomic_folder(folder) as draft:
        for number, name in enumerate(LIDAR_FILES):
            write_points(draft / name, points[quarter == number])
        write_image(draft / IMAGE_FILE, photograph(scene, surfaces), surfaces.transform)
        write_vectors(draft, scene, surfaces)


def _refuse_other_files(folder: Path) -> None:
    if folder.is_file():
        raise SurveyError(f"{folder}: this is a file. Write the demo to a new or empty folder.")
    for path in folder.rglob("*"):
        name = path.relative_to(folder).as_posix()
        # Tools leave stamps and side files, such as demo.tif.aux.xml, which go with the demo.
        if path.is_file() and not name.startswith(FILES) and not path.name.startswith("."):
            raise SurveyError(f"{folder}: it holds {name}, which is no part of a demo. Use a new or empty folder.")


def write_points(path: Path, points: np.ndarray) -> None:
    """Write an array of `POINT` as LAS or LAZ, by the path's suffix."""
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.scales = np.full(3, 0.01)
    header.offsets = np.array([np.floor(points["x"].min()), np.floor(points["y"].min()), 0])
    header.creation_date = date(2024, 7, 1)  # the same bytes on any day
    header.add_crs(pyproj.CRS(CRS))
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
    for name in POINT.names or ():
        setattr(cloud, name, np.ascontiguousarray(points[name]))
    path.parent.mkdir(parents=True, exist_ok=True)
    cloud.write(path)


def write_image(path: Path, image: np.ndarray, transform: Affine, *, bands: tuple[str, ...] = BANDS) -> None:
    """Write (band, row, col) as a GeoTIFF with named bands."""
    count, height, width = image.shape
    # GDAL would otherwise take a fourth band for transparency.
    options = {"photometric": "RGB" if bands[:3] == BANDS[:3] else "MINISBLACK", "alpha": "UNSPECIFIED"}
    options |= {"tiled": "YES", "compress": "DEFLATE", "predictor": "2", "zlevel": "1"}
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", "GTiff", width, height, count, CRS, transform, image.dtype, **options) as raster:
        raster.write(image)
        raster.descriptions = bands


def write_vectors(folder: Path, scene: Scene, surfaces: Surfaces) -> None:
    """Write buildings.gpkg, roads.gpkg and reference.gpkg."""
    mapped, roads, trees = [b for b in scene.buildings if b.mapped], scene.roads, scene.trees
    write_layer(folder / "buildings.gpkg", "buildings", [b.footprint for b in mapped], roof=[b.roof for b in mapped])
    write_layer(folder / "roads.gpkg", "roads", [road.line for road in roads], highway=[r.highway for r in roads])
    write_layer(
        folder / "reference.gpkg",
        "trees",
        visible_crowns(scene, surfaces),
        height_m=[round(tree.height, 2) for tree in trees],
        species=[tree.species for tree in trees],
        street=[tree.street for tree in trees],
    )
    write_layer(folder / "reference.gpkg", "plots", [shapely.box(*scene.bounds)], plot=["demo"])
    draw = draw_plots([Bounds(*scene.bounds)], SAMPLED_PLOTS, scene.side / 6, scene.seed)
    write_layer(folder / "reference.gpkg", "sample", list(draw.plots), **design_columns(draw, Frame(CRS)))


def write_layer(path: Path, layer: str, shapes: list[shapely.Geometry], **columns: list) -> None:
    values = [np.array(column, dtype=object if isinstance(column[0], str) else None) for column in columns.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), values, list(columns), layer=layer, crs=CRS, geometry_type=shapes[0].geom_type
    )
