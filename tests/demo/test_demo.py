"""The generated survey, read back from its files and held against its own reference."""

import geopandas as gpd
import laspy
import numpy as np
import pytest
import rasterio
import shapely
from rasterio.enums import ColorInterp
from rasterio.features import geometry_mask

from crownflow.demo import writing
from crownflow.demo.laser import POINT, scan
from crownflow.demo.photo import SUN_ELEVATION, cast_shadows, photograph
from crownflow.demo.scene import make_scene
from crownflow.demo.surfaces import PIXEL, make_surfaces, visible_crowns
from crownflow.demo.writing import write_demo
from crownflow.errors import ConfigError, SurveyError

SIDE = 80


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("generated") / "survey"
    write_demo(path, side=SIDE)
    return path


@pytest.fixture(scope="module")
def scene():
    return make_scene(side=SIDE)


@pytest.fixture(scope="module")
def points(folder):
    clouds = [laspy.read(path) for path in sorted(folder.glob("lidar/*.laz"))]
    return np.rec.fromarrays([np.concatenate([np.asarray(c[n]) for c in clouds]) for n in POINT.names], dtype=POINT)


@pytest.fixture(scope="module")
def reference(folder):
    return gpd.read_file(folder / "reference.gpkg", layer="trees")


def test_the_lidar_is_four_files_across_a_tile_corner(folder, points):
    headers = [laspy.read(path).header for path in folder.glob("lidar/*.laz")]
    assert [(h.point_format.id, h.parse_crs().to_epsg()) for h in headers] == [(6, 32633)] * 4
    assert len(np.unique(points.x // 1000)) == len(np.unique(points.y // 1000)) == 2
    assert 7 < len(points) / SIDE**2 < 9


def test_a_pulses_returns_are_numbered_from_the_top_down(points):
    points = points[np.lexsort((points.return_number, points.gps_time))]
    _, pulse, counts = np.unique(points.gps_time, return_inverse=True, return_counts=True)
    assert counts.max() >= 3
    assert np.array_equal(points.number_of_returns, counts[pulse])
    assert (np.diff(points.z)[np.diff(pulse) == 0] < 0).all()


def test_ground_points_lie_on_the_slope_and_strays_far_from_it(points, scene):
    height, kind = points.z - scene.ground(points.x, points.y), points.classification
    assert set(kind) == {1, 2, 7, 18}
    assert abs(height[kind == 2]).max() < 0.15
    assert np.ptp(points.z[kind == 2]) > 4
    assert height[kind == 7].max() < -3 and height[kind == 18].min() > 50
    assert 0 < (height[kind == 1] > 45).sum() < 10


def test_the_laser_finds_each_reference_tree_at_its_height(points, scene, reference):
    points = points[points.z - scene.ground(points.x, points.y) < 45]
    for tree, crown, height in zip(scene.trees, reference.geometry, reference.height_m, strict=True):
        highest = points.z[shapely.contains_xy(crown.buffer(-0.3), points.x, points.y)].max()
        assert -1.5 < highest - scene.ground(tree.x, tree.y) - height < 0.15


def test_crowns_split_pulses_far_more_often_than_roofs(points, scene, reference):
    def split(shapes):
        inside = shapely.contains_xy(shapely.union_all(shapes), points.x, points.y) & (points.return_number == 1)
        return (points.number_of_returns[inside] > 1).mean()

    assert split(reference.geometry) > 0.5
    assert 0 < split([building.footprint for building in scene.buildings]) < 0.1


def test_the_infrared_tells_crowns_from_roofs(folder, scene, reference):
    with rasterio.open(folder / "imagery/demo.tif") as image:
        assert image.descriptions == ("red", "green", "blue", "nir")
        assert (image.res, image.dtypes[0], tuple(image.bounds)) == ((0.2, 0.2), "uint8", scene.bounds)
        assert ColorInterp.alpha not in image.colorinterp
        red, _, _, nir = image.read().astype(float)
        crowns, roofs = (
            geometry_mask(shapes, image.shape, image.transform, invert=True)
            for shapes in (reference.geometry, [building.footprint for building in scene.buildings])
        )
    ndvi = (nir - red) / (nir + red)
    assert np.quantile(ndvi[crowns], 0.2) > 0.1 > np.quantile(ndvi[roofs], 0.95)


def test_the_maps_hold_the_roads_and_only_some_buildings(folder, scene, reference):
    roads = gpd.read_file(folder / "roads.gpkg")
    assert set(roads.highway) == {"residential"}
    assert reference.street.equals(reference.centroid.distance(roads.union_all()) < 7)
    assert 0.6 <= len(gpd.read_file(folder / "buildings.gpkg")) / len(scene.buildings) <= 0.75
    assert gpd.read_file(folder / "reference.gpkg", layer="plots").union_all().covers(reference.union_all())


@pytest.mark.parametrize(("seed", "side"), [*((seed, SIDE) for seed in range(10)), (1, 97), (2, 170)])
def test_any_scene_holds_everything_and_one_crown_for_each_tree(seed, side):
    scene = make_scene(seed=seed, side=side)
    assert {building.roof for building in scene.buildings} == {"pitched", "hipped", "flat", "domed"}
    assert {(tree.conifer, tree.street) for tree in scene.trees} == {(True, False), (False, False), (False, True)}
    assert scene.poles and scene.hedges and scene.lawns
    crowns = visible_crowns(scene, make_surfaces(scene))
    tops = shapely.points([(tree.x, tree.y) for tree in scene.trees])
    assert shapely.is_valid(crowns).all() and shapely.contains(crowns, tops).all()
    assert shapely.union_all(crowns).area == pytest.approx(shapely.area(crowns).sum(), rel=1e-3)
    assert len(shapely.STRtree(crowns).query(crowns, "touches")[0]) > len(crowns)
    assert not shapely.intersects(shapely.union_all([b.footprint for b in scene.buildings]), tops).any()


def test_a_mast_casts_a_shadow_of_the_right_length_to_the_north_west():
    top = np.zeros((150, 150))
    top[140, 140] = 20
    rows, cols = np.nonzero(cast_shadows(top))
    assert np.array_equal(rows, cols) and rows.max() == 139
    assert len(rows) * PIXEL * 2**0.5 == pytest.approx(20 / np.tan(SUN_ELEVATION), abs=0.4)


def test_the_seed_decides_everything():
    def generate(seed):
        scene = make_scene(seed=seed, side=SIDE)
        surfaces = make_surfaces(scene)
        return scene.trees, scan(scene, surfaces).tobytes(), photograph(scene, surfaces).tobytes()

    first = generate(1)
    assert first == generate(1)
    assert all(one != other for one, other in zip(first, generate(2)))


def test_a_demo_replaces_a_demo_but_never_other_files(tmp_path):
    for seed in (0, 1):
        write_demo(tmp_path / "demo", seed=seed, side=SIDE)
    trees = gpd.read_file(tmp_path / "demo/reference.gpkg", layer="trees")
    assert list(trees.species) == [tree.species for tree in make_scene(seed=1, side=SIDE).trees]
    (tmp_path / "demo/lidar/mine.laz").write_text("precious")
    with pytest.raises(SurveyError, match=r"mine\.laz"):
        write_demo(tmp_path / "demo", side=SIDE)
    assert (tmp_path / "demo/lidar/mine.laz").read_text() == "precious"


def test_a_failed_write_leaves_nothing(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr(writing, "write_vectors", fail)
    with pytest.raises(OSError, match="disk full"):
        write_demo(tmp_path / "demo", side=SIDE)
    assert not list(tmp_path.iterdir())


def test_too_small_a_side_is_refused():
    with pytest.raises(ConfigError, match="at least 80 m"):
        make_scene(side=50)
