"""Writing a generated scene as a survey folder, with an earlier flight, a register and zones."""

import csv
from dataclasses import replace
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
from crownflow.demo.photo import BANDS, photograph
from crownflow.demo.scene import CRS, Scene, Tree, make_scene
from crownflow.demo.surfaces import Surfaces, make_surfaces, visible_crowns
from crownflow.errors import SurveyError
from crownflow.files import atomic_folder
from crownflow.geometry.grid import Bounds
from crownflow.learning.random_plots import design_columns, draw_plots
from crownflow.survey.frame import Frame

LIDAR_FILES = tuple(f"lidar/demo_{quarter}.laz" for quarter in ("sw", "se", "nw", "ne"))
SAMPLED_PLOTS = 12  # of 36, as `crownflow suggest --random` would draw them
IMAGE_FILE = "imagery/demo.tif"
FILES = (*LIDAR_FILES, IMAGE_FILE, "buildings.gpkg", "roads.gpkg", "reference.gpkg")

HISTORY_FILES = {"earlier": "earlier", "register": "register.csv", "zones": "districts.gpkg"}  # by setting
EARLIER_SHIFT = (-1.5, 1.0, 0.4)  # metres east, north and up
REGISTER_SHIFT = (0.8, -0.6)
GROWTH = 0.8  # metres between the flights
PLANTED_BELOW = 9.0  # metres; some trees as low as this were not there yet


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


def felled_trees(scene: Scene) -> list[Tree]:
    """Street trees that stood in some of today's gaps."""
    return [Tree(pole.x + 1, pole.y, 12.0, 3.4, "Tilia cordata", False, street=True) for pole in scene.poles[::2]]


def planted_trees(scene: Scene) -> list[Tree]:
    return [tree for tree in scene.trees if tree.height < PLANTED_BELOW and not tree.street][::4]


def earlier_scene(scene: Scene) -> Scene:
    planted = planted_trees(scene)
    kept = [replace(tree, height=tree.height - GROWTH) for tree in scene.trees if tree not in planted]
    return replace(scene, trees=kept + felled_trees(scene))


def _write_earlier(folder: Path, scene: Scene) -> None:
    """A sparser scan, a little out of place, and no imagery."""
    then = earlier_scene(scene)
    points = scan(then, make_surfaces(then), pulses_per_m2=4.0)
    for axis, by in zip("xyz", EARLIER_SHIFT):
        points[axis] += by
    write_points(folder / "lidar" / "earlier.laz", points)


def _write_register(path: Path, scene: Scene) -> None:
    """The street trees as they were at the earlier flight, and a field plot in the wood."""
    rng = np.random.default_rng([scene.seed, 5])
    plot = scene.wood.representative_point().buffer(18)
    known = [tree for tree in scene.trees if tree.street or plot.contains(shapely.Point(tree.x, tree.y))]
    with path.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out)
        writer.writerow(["number", "x", "y", "species", "dbh_cm"])
        for number, tree in enumerate(known + felled_trees(scene), 1):
            x, y = np.array([tree.x, tree.y]) + REGISTER_SHIFT + rng.normal(0, 0.3, 2)
            dbh = (0.95 if tree.street else 0.6) * (tree.height * 2 * tree.radius) ** 0.8 * rng.lognormal(0, 0.15)
            writer.writerow([f"{number:04}", f"{x:.2f}", f"{y:.2f}", tree.species, f"{dbh:.1f}"])


def write_history(folder: Path, *, seed: int = 0, side: int = 240) -> None:
    """The HISTORY_FILES that go with `write_demo` of the same seed and side."""
    scene = make_scene(seed=seed, side=side)
    with atomic_folder(folder) as draft:
        _write_earlier(draft / HISTORY_FILES["earlier"], scene)
        _write_register(draft / HISTORY_FILES["register"], scene)
        town = shapely.box(*scene.bounds).difference(scene.wood)
        write_layer(draft / HISTORY_FILES["zones"], "zones", [town, scene.wood], name=["Town", "Wood"])
