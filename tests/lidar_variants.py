"""Writing the demo's points in other forms, and finding their trees without the workflow."""

import struct
from functools import cache

import laspy
import numpy as np
import pyproj
from scipy.spatial import KDTree

from crownflow.config.loading import load_config
from crownflow.demo.laser import POINT, scan
from crownflow.demo.scene import CRS, make_scene
from crownflow.demo.surfaces import make_surfaces
from crownflow.detectors import maxima
from crownflow.detectors.base import RunInfo
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.height import height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.store import Layers
from crownflow.survey.catalogue import open_survey

SCENE = make_scene(side=80)
FOOT, US_FOOT = 0.3048, 1200 / 3937
MAX_X, MIN_X, MAX_Y, MIN_Y, COUNT, LEGACY_COUNT = 179, 187, 195, 203, 247, 107  # offsets in a LAS header


@cache
def _scanned(pulses_per_m2):
    points = scan(SCENE, make_surfaces(SCENE), pulses_per_m2=pulses_per_m2)
    for axis in "xyz":
        points[axis] = points[axis].round(2)
    return points


def cloud(pulses_per_m2=5.5):
    return _scanned(pulses_per_m2).copy()


def halves(points):
    west = points["x"] < SCENE.west + 40
    return points[west], points[~west]


def moved(points, crs, z_unit=1.0, source=CRS):
    points = points.copy()
    flat = pyproj.CRS(crs).to_2d()
    points["x"], points["y"] = pyproj.Transformer.from_crs(source, flat, always_xy=True).transform(
        points["x"], points["y"]
    )
    points["z"] /= z_unit
    return points


def wkt(crs):
    text = crs if isinstance(crs, bytes) else pyproj.CRS(crs).to_wkt("WKT1_GDAL").encode()
    return laspy.VLR("LASF_Projection", 2112, "", text + b"\0")


def geokeys(code, **more):
    numbers = {"unit": 3076, "vertical": 4096, "z_unit": 4099}
    keys = {1024: 1, 3072: code} | {numbers[name]: value for name, value in more.items()}
    rows = [(1, 1, 0, len(keys)), *((key, 0, 1, value) for key, value in sorted(keys.items()))]
    return laspy.VLR("LASF_Projection", 34735, "", np.array(rows, "<u2").tobytes())


def write(path, points, records=None, *, version="1.4", point_format=6, scale=0.01, at_end=(), extra=False):
    header = laspy.LasHeader(version=version, point_format=point_format)
    header.scales = np.array([scale, scale, 0.01])
    header.offsets = np.array([*(np.floor(points[axis][0]) - 1 if len(points) else 0 for axis in "xy"), 0])
    header.vlrs.extend([wkt(CRS)] if records is None else records)
    header.global_encoding.wkt = point_format >= 6
    if extra:
        header.add_extra_dims([laspy.ExtraBytesParams("height", "f8"), laspy.ExtraBytesParams("normal", "3i2")])
    data = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(points), header=header))
    for name in set(POINT.names) & {"x", "y", "z", *header.point_format.dimension_names}:
        setattr(data, name, np.ascontiguousarray(points[name]))
    if at_end:
        data.evlrs = laspy.vlrs.vlrlist.VLRList(at_end)
    path.parent.mkdir(parents=True, exist_ok=True)
    data.write(path)
    return path


def patch(path, offset, form, *values):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(struct.pack(form, *values))
    return path


def survey_of(folder, **settings):
    return open_survey(load_config({"data": folder, "results": str(folder / "out"), **settings}))


def layers_of(folder, **settings):
    survey, config, points = survey_of(folder, **settings), load_config({}), folder / "points.zip"
    grid = Grid.covering(Bounds.around(survey.footprints).snap(1), 0.5)
    reduce_lidar(survey.of("lidar"), survey.frame, 0.5, points)
    heights = height_layers(grid.bounds, survey.sources, survey.frame, config.height, point_grids=[points])
    layers = Layers(grid, heights, sources=survey.sources, frame=survey.frame)
    layers.arrays |= mask_layers(layers, {}, config.masks)
    return layers


def trees_of(folder, **settings):
    """(tree, 3) x, y and height, in the demo's CRS."""
    layers = layers_of(folder, **settings)
    run = RunInfo(survey_of(folder, **settings), "survey", "auto", 0)
    trees, frame = maxima.detect(layers, maxima.DETECTOR.settings_for(load_config({}).maxima, run)), layers.frame
    back = pyproj.Transformer.from_crs(frame.crs, CRS, always_xy=True)
    return np.column_stack([*back.transform(trees.x / frame.unit, trees.y / frame.unit), trees.height])


def agreement(found, clean, distance=1.5, height=1.0):
    """F1 of the trees that have a partner near them, of about their height."""
    gaps, partners = KDTree(clean[:, :2]).query(found[:, :2])
    alike = (gaps < distance) & (abs(found[:, 2] - clean[partners, 2]) < height)
    return 2 * len(set(partners[alike])) / (len(found) + len(clean))


def clean_trees(folder):
    write(folder / "lidar/clean.laz", cloud())
    return trees_of(folder)
