"""Small generated surveys whose trees are known, and the library's steps from a folder to its trees."""

import tempfile
from pathlib import Path

import laspy
import numpy as np
import pyproj
import rasterio

from crownflow.config.loading import load_config
from crownflow.detectors import maxima
from crownflow.errors import as_lines, collecting
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.height import height_layers
from crownflow.layers.masks import mask_layers
from crownflow.layers.point_grids import reduce_lidar
from crownflow.layers.store import Layers
from crownflow.learning.model import SHIPPED
from crownflow.postprocess.roof_filter.prediction import filter_tiles, predictor_from
from crownflow.survey.catalogue import open_survey

WEST, SOUTH, SIDE, CRS = 400_000, 5_800_000, 80, "EPSG:25833"
GROVE = [(12 + 14 * i, 12 + 12 * j, 14 + i + j, 4) for i in range(5) for j in range(2)]  # x, y, height, radius
HOUSES = [(15 + 22 * i, 52 + 17 * j) for i in range(3) for j in range(2)]
FIELDS = [("x", "f8"), ("y", "f8"), ("z", "f8"), ("classification", "u1"), ("number_of_returns", "u1")]
PREDICT = predictor_from(SHIPPED)


def meadow(x, y):
    return 30 + 0.03 * x + 0 * y


def crowns(x, y, terrain, trees):
    """The elevation of the terrain with its trees."""
    surface = terrain(x, y)
    for east, north, height, radius in trees:
        reach = np.hypot(x - east, y - north) / radius
        surface = np.maximum(surface, np.where(reach < 1, terrain(east, north) + height * (1 - 0.55 * reach**1.6), 0))
    return surface


def roofs(x, y):
    """Gabled houses of 14 × 10 m, as heights."""
    return sum(((abs(x - east) < 7) & (abs(y - north) < 5)) * (9 - 0.6 * abs(y - north)) for east, north in HOUSES)


def closed_canopy(x, y):
    """64 broad, smooth crowns of 21 to 25 m, without a gap."""
    rng = np.random.default_rng(5)
    places = np.mgrid[5:SIDE:10, 5:SIDE:10].reshape(2, -1).T + rng.uniform(-1.5, 1.5, (64, 2))
    return np.max([rng.uniform(21, 25) - 0.14 * ((x - east) ** 2 + (y - north) ** 2) for east, north in places], axis=0)


def points(x, y, z, classification, returns=1):
    cloud = np.empty(len(x), FIELDS)
    for (name, _), values in zip(FIELDS, (x, y, z, classification, returns)):
        cloud[name] = values
    return cloud


def scanned(terrain=meadow, trees=GROVE, density=10, side=SIDE):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, side, (2, density * side**2))
    ground, surface = terrain(x, y), crowns(x, y, terrain, trees)
    leaf = (surface > ground) & (rng.random(len(x)) < 0.75)
    z = np.where(leaf, surface - rng.exponential(0.1, len(x)), ground + rng.normal(0, 0.02, len(x)))
    return points(x, y, z, np.where(leaf, 5, 2), 1 + leaf)


def matched(surface):
    """As image matching gives it: a skin with no returns and no classes."""
    x, y = (np.mgrid[0:SIDE:0.3, 0:SIDE:0.3] + 0.05).reshape(2, -1)
    return points(x, y, surface(x, y) + np.random.default_rng(0).normal(0, 0.02, len(x)), 0)


def changed(cloud, **fields):
    cloud = cloud.copy()
    for name, values in fields.items():
        cloud[name] = values
    return cloud


def write_cloud(path, cloud, colour=None):
    header = laspy.LasHeader(point_format=6 if colour is None else 7, version="1.4")
    header.offsets, header.scales = np.array([WEST, SOUTH, 0]), np.full(3, 0.001)
    header.add_crs(pyproj.CRS(CRS))
    las = laspy.LasData(header)
    las.x, las.y, las.z = cloud["x"] + WEST, cloud["y"] + SOUTH, cloud["z"]
    las.classification, las.number_of_returns = cloud["classification"], cloud["number_of_returns"]
    if colour is not None:
        las.red, las.green, las.blue = np.broadcast_to(colour, (len(cloud), 3)).T * 256
    path.parent.mkdir(parents=True, exist_ok=True)
    las.write(path)


def write_raster(path, surface, pixel=0.5):
    grid = Grid.covering(Bounds(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE), pixel)
    x, y = grid.xy(*np.indices(grid.shape))
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(path, "w", "GTiff", grid.width, grid.height, 1, CRS, grid.transform, "float32") as raster:
        raster.write(surface(x - WEST, y - SOUTH), 1)


def layers_of(folder, **settings):
    config = load_config({"data": folder} | settings)
    survey = open_survey(config)
    grid = Grid.covering(Bounds.around(survey.footprints), config.height.pixel)
    with tempfile.TemporaryDirectory() as scratch:
        reduce_lidar(survey.of("lidar"), survey.frame, grid.pixel, path := Path(scratch, "points.zip"))
        heights = height_layers(grid.bounds, survey.sources, survey.frame, config.height, point_grids=[path])
    layers = Layers(grid, heights, sources=survey.sources, frame=survey.frame)
    layers.arrays |= mask_layers(layers, {}, config.masks, ready_chm=survey.height_kind == "chm")
    return layers, config


def outcome(folder, *, filtered=False, **settings):
    """The trees that `maxima` finds, and all warnings as one text."""
    with collecting() as raised:
        layers, config = layers_of(folder, **settings)
    trees = maxima.detect(layers, config.maxima)
    if filtered:
        trees, _ = filter_tiles([layers], trees, PREDICT, config.cnn_filter.threshold, everywhere=False)
    return trees, "\n".join(as_lines(raised))


def assert_trees(found, planted=GROVE, tolerance=1.0):
    assert len(found) == len(planted)
    for east, north, height, _ in planted:
        nearest = np.hypot(found.x - WEST - east, found.y - SOUTH - north).argmin()
        assert abs(found.height[nearest] - height) < tolerance
