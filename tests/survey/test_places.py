"""Datum shifts, local grids, geocentric clouds, other prime meridians and plain photos."""

import zipfile
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from lidar_variants import FOOT, SCENE, agreement, clean_trees, cloud, layers_of, survey_of, trees_of, wkt, write
from raster_scenes import CHM, RGB, SOUTH, WEST, save
from running import crownflow, read_metrics, read_trees

from crownflow.demo.scene import CRS
from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.survey.crs import choose_frame, split_crs
from crownflow.survey.frame import Frame, is_local, transformer
from crownflow.survey.rasters.reading import read_colours, read_heights
from crownflow.survey.vectors.annotations import read_annotations

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
AIRY = "+proj=tmerc +lat_0=49 +lon_0=-2 +k=0.9996012717 +x_0=400000 +y_0=-100000 +ellps=airy +units=m +type=crs"
SHIFTED = f"{AIRY} +towgs84=446.448,-125.157,542.06,0.15,0.247,0.842,-20.489"
LONDON = (530_000, 180_000)
SITE = b'LOCAL_CS["Site",LOCAL_DATUM["Peg 1",0],UNIT["metre",1]]'


def cloud_at(x, y):
    points = cloud()
    points["x"] += x - SCENE.west
    points["y"] += y - SCENE.south
    return points


def metres_off(crs):
    ours = transformer(crs, "EPSG:4326").transform(*LONDON)
    true = pyproj.Transformer.from_crs(27700, 4326, always_xy=True).transform(*LONDON)
    return pyproj.Geod(ellps="WGS84").inv(*ours, *true)[2]


@pytest.mark.parametrize("form", ["wkt1", "wkt2", "compound", "proj"])
def test_a_datum_shift_is_kept(form):
    wkt1, vertical = (pyproj.CRS(crs).to_wkt("WKT1_GDAL") for crs in (SHIFTED, 6360))
    forms = {"wkt1": wkt1, "wkt2": pyproj.CRS(SHIFTED).to_wkt(), "compound": f'COMPD_CS["a",{wkt1},{vertical}]'}
    crs, z_unit = split_crs(forms.get(form, SHIFTED))
    assert metres_off(crs) < 5 < 100 < metres_off(AIRY)
    assert (z_unit is not None) == (form == "compound") and split_crs(crs)[0] == crs


def test_vectors_and_rasters_meet_a_survey_with_a_datum_shift(tmp_path):
    save(tmp_path / "chm/a.tif", CHM, crs=SHIFTED)
    survey = survey_of(tmp_path)
    assert not survey.notes and metres_off(survey.frame.crs) < 5
    tree = gpd.GeoSeries([shapely.Point(WEST, SOUTH)], crs=SHIFTED)
    tree.to_crs(4326).to_file(tmp_path / "a.geojson")
    assert read_annotations(tmp_path / "a.geojson", survey.frame).trees.geometry[0].distance(tree[0]) < 0.1
    # GDAL warps rasters, and pyproj moves all else.
    utm = Frame("EPSG:32630")
    source = survey.sources[0]
    source = replace(source, bounds=utm.bounds_from(source.crs, source.bounds))
    assert np.isnan(read_heights([source], Grid.covering(source.bounds.buffer(-20), 1), utm)).mean() == 0


def test_a_missing_datum_shift_is_a_warning(tmp_path):
    write(tmp_path / "a.laz", cloud_at(*LONDON), [wkt(AIRY)])
    survey = survey_of(tmp_path)
    assert "no datum shift" in survey.notes[0]
    gpd.GeoSeries([shapely.Point(*LONDON)], crs=27700).to_crs(4326).to_file(tmp_path / "a.geojson")
    assert "no datum shift" in read_annotations(tmp_path / "a.geojson", survey.frame).warnings[0]
    write(tmp_path / "a.laz", cloud_at(*LONDON), [wkt(AIRY.replace("airy", "GRS80"))])
    assert not survey_of(tmp_path).notes


@pytest.mark.parametrize(
    ("crs", "lon", "lat"), [("EPSG:27572", 2.3, 47), ("EPSG:31282", 13.4, 47.5), ("EPSG:20790", -8, 39)]
)
def test_a_grid_on_another_prime_meridian_is_kept(crs, lon, lat):
    x, y = transformer("EPSG:4326", crs).transform(lon, lat)
    assert choose_frame([(crs, Bounds(x, y, x + 100, y + 100))], []) == Frame(crs)


def test_grads_from_paris_become_the_right_utm_zone():
    assert choose_frame([("EPSG:4807", Bounds(4.5, 52, 4.501, 52.001))], []) == Frame("EPSG:32632")  # 6.4° east


@pytest.mark.parametrize("records", [[wkt(pyproj.CRS(4978).to_wkt().encode())], [wkt("EPSG:4936")], []])
def test_a_geocentric_cloud(tmp_path, records):
    points = cloud()
    to_globe = pyproj.Transformer.from_crs(pyproj.CRS(CRS).to_3d(), 4978, always_xy=True)
    points["x"], points["y"], points["z"] = to_globe.transform(points["x"], points["y"], points["z"])
    write(tmp_path / "globe/a.laz", points, records, scale=0.001)
    assert survey_of(tmp_path / "globe").frame == Frame(CRS)
    assert agreement(trees_of(tmp_path / "globe"), clean_trees(tmp_path / "clean")) > 0.9


@pytest.mark.parametrize(
    ("records", "setting", "unit"),
    [([wkt(SITE)], None, 1), ([], "local", 1), ([wkt(SITE.replace(b'"metre",1', b'"foot",0.3048'))], None, FOOT)],
)
def test_a_local_grid_gives_the_same_canopy(tmp_path, records, setting, unit):
    points = cloud_at(-40, -40)
    for axis in "xyz":
        points[axis] /= unit
    write(tmp_path / "site/a.laz", points, records, scale=0.001), write(tmp_path / "clean/a.laz", cloud())
    layers = layers_of(tmp_path / "site", crs=setting)
    assert is_local(layers.frame.crs) and layers.frame.unit == unit
    assert np.nansum(layers["chm"]) == pytest.approx(np.nansum(layers_of(tmp_path / "clean")["chm"]), rel=0.02)


def test_a_local_grid_yields_to_a_known_crs_and_mixes_with_none(tmp_path):
    write(tmp_path / "lidar/a.laz", cloud(), [wkt(SITE)])
    assert survey_of(tmp_path, crs=CRS).frame.crs == CRS
    write(tmp_path / "lidar/a.laz", cloud_at(0, 0), [wkt(SITE)]), save(tmp_path / "imagery/b.tif", RGB)
    with pytest.raises(SurveyError, match=r"a\.laz: it lies in a local grid.*b\.tif"):
        survey_of(tmp_path)


def test_plain_photos_lie_side_by_side(tmp_path):
    save(tmp_path / "a.png", RGB, placed=False), save(tmp_path / "b.tif", RGB[:, ::-1], placed=False)
    with pytest.raises(SurveyError, match="pixel_size") as caught:
        survey_of(tmp_path)
    assert "damaged" not in str(caught.value)
    survey = survey_of(tmp_path, pixel_size=0.5, crs=CRS)
    assert is_local(survey.frame.crs) and sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "b.tif"]
    for box, photo in [(Bounds(0, 0, 30, 30), RGB), (Bounds(400, 0, 430, 30), RGB[:, ::-1])]:
        np.testing.assert_allclose(
            read_colours(survey.sources, Grid.covering(box, 0.5), survey.frame)[:3], photo / 255, atol=1e-6
        )


def test_a_zipped_cloud_in_a_local_grid_runs_to_the_end(tmp_path):
    survey, results = tmp_path / "survey", tmp_path / "out"
    (survey / "lidar").mkdir(parents=True)
    with zipfile.ZipFile(survey / "lidar/a.zip", "w") as archive:
        archive.write(write(tmp_path / "a.laz", cloud_at(0, 0), [wkt(SITE)]), "a.laz")
    truth = clean_trees(tmp_path / "clean")[:, :2] - (SCENE.west, SCENE.south)
    pd.DataFrame(truth, columns=["x", "y"]).to_csv(survey / "reference.csv")
    done = crownflow("run", survey, "--results", results, "--cores", 1, "--detector", "maxima", "--filter", "off")
    for shown in (done.stderr, (results / "report.html").read_text(encoding="utf-8")):
        assert "lidar/a.zip: Unpacked" in shown and "lies in a local grid" in shown
    assert read_metrics(results)["f1"] > 0.9 and read_trees(results).crs.is_engineering
    crownflow("export", results, tmp_path / "a.csv")
    exported = pd.read_csv(tmp_path / "a.csv")
    assert exported["x"].between(0, 80).all() and exported["longitude"].isna().all()
    assert "local grid" in crownflow("export", results, tmp_path / "a.geojson", check=False).stderr
