"""Any CRS and unit gives the trees of the clean survey, and tiles share out the ground exactly."""

import numpy as np
import pyproj
import pytest
import shapely
from lidar_variants import (
    FOOT,
    US_FOOT,
    agreement,
    clean_trees,
    cloud,
    geokeys,
    halves,
    moved,
    survey_of,
    trees_of,
    wkt,
    write,
)

from crownflow.demo.scene import CRS
from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.geometry.tiling import HALO, batches
from crownflow.survey.crs import choose_frame, horizontal_unit
from crownflow.survey.frame import Frame

UTM = "+proj=utm +zone=33 +datum=WGS84 +type=crs"
FEET_UP = f"{CRS}+6360"
LOCAL = "+proj=tmerc +lat_0=50 +lon_0=14.5 +k=1 +x_0=40000 +datum=WGS84 +type=crs"
LEGACY = {"version": "1.2", "point_format": 1}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    trees = clean_trees(tmp_path_factory.mktemp("clean"))
    assert len(trees) > 20
    return trees


def notes(folder, **settings):
    return " ".join(survey_of(folder, **settings).notes)


@pytest.mark.parametrize(("units", "foot"), [("us-ft", US_FOOT), ("ft", FOOT)])
def test_both_kinds_of_feet(tmp_path, clean, units, foot):
    crs = f"{UTM} +units={units}"
    write(tmp_path / "a.laz", moved(cloud(), crs, foot), [wkt(crs)], scale=0.001)
    assert agreement(trees_of(tmp_path), clean, distance=0.6) > 0.95  # the other foot would be 11 m off
    assert "read in feet" in notes(tmp_path)


@pytest.mark.parametrize(
    ("records", "options"),
    [
        ([wkt(FEET_UP)], {}),
        ([wkt(pyproj.CRS(FEET_UP).to_wkt("WKT2_2019").encode())], {}),
        ([wkt(pyproj.CRS(FEET_UP).to_wkt("WKT1_ESRI").encode())], {}),
        ([], {"at_end": [wkt(FEET_UP)]}),
        ([wkt(b""), wkt(FEET_UP)], {}),
        ([wkt(CRS), geokeys(32633, z_unit=9003)], {}),
        ([geokeys(32633, z_unit=9003), wkt(b"''")], LEGACY),
        ([geokeys(32633, vertical=6360)], LEGACY),
        ([geokeys(32633, vertical=5703, z_unit=9003)], LEGACY),
        ([geokeys(0), wkt(FEET_UP)], LEGACY),
    ],
)
def test_metres_across_with_feet_up(tmp_path, clean, records, options):
    write(tmp_path / "a.las", moved(cloud(), CRS, US_FOOT), records, **options)
    assert agreement(trees_of(tmp_path), clean, height=0.05) > 0.98
    assert survey_of(tmp_path).frame.crs == CRS


def test_feet_across_with_metres_up(tmp_path, clean):
    crs = f"{UTM} +units=us-ft"
    write(tmp_path / "a.las", moved(cloud(), crs), [geokeys(32633, unit=9003, z_unit=9001)], scale=0.001, **LEGACY)
    assert agreement(trees_of(tmp_path), clean) > 0.95


@pytest.mark.parametrize(("crs", "scale"), [("EPSG:4326", 1e-8), ("EPSG:4979", 1e-8), ("EPSG:3857", 0.001)])
def test_a_crs_without_ground_metres_becomes_utm(tmp_path, clean, crs, scale):
    write(tmp_path / "a.laz", moved(cloud(), crs), [wkt(pyproj.CRS(crs).to_wkt().encode())], scale=scale)
    assert survey_of(tmp_path).frame == Frame(CRS)
    assert agreement(trees_of(tmp_path), clean) > 0.95


def test_a_crs_without_a_code_is_kept(tmp_path, clean):
    write(tmp_path / "a.laz", moved(cloud(), LOCAL), [wkt(LOCAL)])
    assert pyproj.CRS(survey_of(tmp_path).frame.crs).equals(LOCAL)
    assert agreement(trees_of(tmp_path), clean) > 0.85  # on a turned grid


def test_files_in_two_utm_zones(tmp_path, clean):
    west, east = halves(cloud())
    write(tmp_path / "west.laz", moved(west, "EPSG:32632"), [wkt("EPSG:32632")], scale=0.001)
    write(tmp_path / "east.laz", east)
    assert survey_of(tmp_path).frame.crs == CRS
    assert agreement(trees_of(tmp_path), clean) > 0.95


def test_a_file_without_a_crs_takes_its_neighbours_with_the_height_unit(tmp_path, clean):
    west, east = halves(moved(cloud(), CRS, US_FOOT))
    write(tmp_path / "west.laz", west, [wkt(FEET_UP)])
    write(tmp_path / "east.laz", east, [])
    assert agreement(trees_of(tmp_path), clean) > 0.98
    assert "east.laz: No CRS is stated" in notes(tmp_path)


def test_without_any_crs_the_setting_gives_it_and_the_height_unit(tmp_path, clean):
    write(tmp_path / "a.laz", moved(cloud(), CRS, US_FOOT), [])
    with pytest.raises(SurveyError, match=r"a\.laz: it states no CRS.*Set `crs`"):
        survey_of(tmp_path)
    assert agreement(trees_of(tmp_path, crs=FEET_UP), clean) > 0.98
    assert agreement(trees_of(tmp_path, crs=CRS, z_unit="us-ft"), clean) > 0.98


@pytest.mark.parametrize("records", [[wkt(CRS)], [wkt(f"{CRS}+5703"), geokeys(32633, z_unit=9003)]])
def test_a_doubtful_height_unit_needs_the_setting(tmp_path, clean, records):
    west, east = halves(moved(cloud(), CRS, US_FOOT))
    write(tmp_path / "west.laz", west, [wkt(FEET_UP)])
    write(tmp_path / "east.laz", east, records)
    with pytest.raises(SurveyError, match=r"east\.laz: .*Set `z_unit`"):
        survey_of(tmp_path)
    assert agreement(trees_of(tmp_path, z_unit="ft"), clean) > 0.98


def test_only_a_glob_overrules_a_stated_height_unit(tmp_path):
    write(tmp_path / "a.laz", cloud()[:50], [wkt(f"{CRS}+5703")])
    assert survey_of(tmp_path, z_unit="ft").sources[0].z_unit == 1
    assert survey_of(tmp_path, z_unit={"a.*": "ft"}).sources[0].z_unit == FOOT


def test_records_that_disagree_are_never_settled_in_silence(tmp_path):
    records = [wkt(CRS), geokeys(32632)]
    write(tmp_path / "a.las", cloud()[:50], records)
    assert survey_of(tmp_path).frame.crs == CRS and "GeoKeys say EPSG:32632" in notes(tmp_path)
    write(tmp_path / "a.las", cloud()[:50], records, **LEGACY)
    with pytest.raises(SurveyError, match=r"GeoKeys say EPSG:32632.*Set `crs`"):
        survey_of(tmp_path)


def test_coordinates_that_do_not_suit_the_crs_are_refused(tmp_path):
    write(tmp_path / "a.las", cloud(), [wkt("EPSG:4326")], scale=1e-7)
    with pytest.raises(SurveyError, match=r"a\.las: it states longitude and latitude, but"):
        survey_of(tmp_path)
    write(tmp_path / "a.las", moved(cloud(), "EPSG:4326"), [wkt(CRS)], scale=1e-8)
    with pytest.raises(SurveyError, match="longitude and latitude"):
        survey_of(tmp_path)
    write(tmp_path / "a.las", moved(cloud(), "EPSG:4326"), [wkt("EPSG:4326")], scale=0.01)
    with pytest.raises(SurveyError, match="rounded"):
        survey_of(tmp_path)


def test_the_zone_ignores_the_order_of_files_and_the_180th_meridian():
    files = [("EPSG:4326", Bounds(lon, -17, lon + 0.01, -16.99)) for lon in (178.5, 179.2, -179.9)]
    assert choose_frame(files, []) == choose_frame(files[::-1], []) == Frame("EPSG:32760")


PLACES = [("EPSG:2263", -73.9, 40.7), ("EPSG:2994", -123, 44), ("EPSG:25833", 13.4, 52.5), ("EPSG:3857", 25, 65)]
PLACES += [("EPSG:4326", 151.2, -33.9), ("EPSG:2193", 174.8, -41.3), ("EPSG:3857", 32.6, 0.3)]


@pytest.mark.parametrize(("crs", "lon", "lat"), PLACES)
def test_a_length_in_the_frame_is_a_length_on_the_ground(crs, lon, lat):
    rng = np.random.default_rng(0)
    lons, lats = lon + rng.uniform(0, 0.01, 200), lat + rng.uniform(0, 0.01, 200)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lons, lats)
    native = Bounds(x.min(), y.min(), x.max(), y.max())
    frame = choose_frame([(crs, native)], [])
    east, north = frame.points_from(crs, x, y)
    on_ground = pyproj.Geod(ellps="WGS84").line_lengths(lons, lats)
    np.testing.assert_allclose(np.hypot(np.diff(east), np.diff(north)), on_ground, rtol=0.002)
    assert frame.bounds_from(crs, native).buffer(1e-6).holds(east, north).all()
    written = shapely.get_coordinates(frame.geometries_out(shapely.points(east, north)))
    back = pyproj.Transformer.from_crs(frame.crs, 4326, always_xy=True).transform(*written.T)
    np.testing.assert_allclose(back, [lons, lats], rtol=0, atol=1e-8)
    grid = Grid.covering(frame.bounds_from(crs, native), 0.5)
    np.testing.assert_allclose(
        np.multiply(frame.transform_of(grid) @ (0.5, 0.5), horizontal_unit(frame.crs)), grid.xy(0, 0)
    )


@pytest.mark.parametrize("seed", range(20))
def test_every_covered_place_belongs_to_exactly_one_tile(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([20, 37, 100, 1000]))
    corners = rng.uniform(-300, 300, (rng.integers(1, 15), 2)).round(seed % 3) + seed % 2 * np.array([4e5, 5e6])
    footprints = [Bounds(*corner, *(corner + rng.uniform(0.02, 150, 2))) for corner in corners]
    tiles = [tile for batch in batches(footprints, size).values() for tile in batch]
    assert len({tile.name for tile in tiles}) == len(tiles)
    for box in footprints:
        x, y = rng.uniform(box[:2], box[2:], (200, 2)).T
        x, y = np.concatenate([x, x.round(), x // size * size]), np.concatenate([y, y // size * size, y.round()])
        x, y = x[box.holds(x, y)], y[box.holds(x, y)]  # many of them on the edges of tiles
        assert (sum(tile.core.holds(x, y) for tile in tiles) == 1).all()
        for tile in tiles:
            assert tile.padded.holds(x, y)[tile.core.buffer(HALO).holds(x, y)].all()
