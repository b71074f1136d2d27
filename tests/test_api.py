import json
import re

import geopandas as gpd
import laspy
import numpy as np
import pyogrio
import pytest
import shapely
from affine import Affine
from running import ROOT, read_metrics

import crownflow


def test_the_examples_of_the_docs_run_and_agree(small_demo, tmp_path, monkeypatch):
    (tmp_path / "survey").mkdir()
    for name in ("lidar", "reference.gpkg"):
        (tmp_path / "survey" / name).symlink_to(small_demo / name)
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("python.md", "outputs.md"):
        for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
            exec(example, names)
        if page == "python.md":
            assert names["metrics"]["f1"] > 0.7
            assert set(names["trees"].tree_id) == set(names["inventory"].tree_id)
            assert list(names["trees"].columns) == list(names["inventory"].columns)
            assert len(gpd.read_file("crowns.gpkg")) == len(names["trees"]) == names["text"].count('"Point"')
            moved = names["in_degrees"]
            assert moved.crown.crs == moved.crs == 4326 and moved.crown.intersects(moved.geometry).all()


def test_an_array_in_feet_gives_metres_and_its_own_coordinates():
    rows, cols = np.indices((60, 60)) + 0.5
    chm = (15 - 0.1 * ((rows - 20) ** 2 + (cols - 40) ** 2)).clip(0)
    trees = crownflow.detect_trees(chm, Affine(1.5, 0, 6_000_000, 0, -1.5, 2_100_000), "EPSG:2227")
    assert trees.get_coordinates().to_numpy() == pytest.approx(np.array([[6_000_060, 2_099_970]]), abs=1.5)
    assert trees.height_m[0] == pytest.approx(15, abs=0.2)


def test_bad_input_raises_the_one_error():
    with pytest.raises(crownflow.CrownflowError, match="projected CRS"):
        crownflow.detect_trees(np.zeros((5, 5)), Affine.scale(1e-5, -1e-5), "EPSG:4326")
    with pytest.raises(crownflow.CrownflowError, match="not a known CRS"):
        crownflow.detect_trees(np.zeros((5, 5)), Affine.scale(1, -1), "no such place")
    with pytest.raises(crownflow.CrownflowError, match=r"maxima\.window"):
        crownflow.detect_trees(np.zeros((5, 5)), Affine.scale(1, -1), "EPSG:32633", windwo=3)


@pytest.fixture(scope="module")
def heights(small_demo):
    return crownflow.height_model(small_demo / "lidar" / "demo_ne.laz")


def test_points_in_memory_give_the_heights_of_their_file(small_demo, heights):
    cloud = laspy.read(small_demo / "lidar" / "demo_ne.laz")
    array = np.column_stack([cloud.xyz, cloud.classification, cloud.return_number, cloud.number_of_returns])
    for points in (cloud, cloud.points, array):
        np.testing.assert_allclose(crownflow.height_model(points, crs=heights.crs).chm, heights.chm, atol=0.01)
    for points, crs, cause in ((array, None, "no CRS"), (array[:, :2], heights.crs, "x, y and z")):
        with pytest.raises(crownflow.CrownflowError, match=cause):
            crownflow.height_model(points, crs=crs)


@pytest.mark.parametrize("detector", ["maxima", "fusion"])
def test_trees_from_an_array_have_stems(small_demo, heights, detector):
    trees = crownflow.detect_trees(heights.chm, heights.transform, heights.crs, detector=detector)
    assert crownflow.score(trees, small_demo / "reference.gpkg")["precision"] > 0.7
    assert trees.dbh_cm.between(3, 150).all() and (trees.carbon_kg > 0).all()


def test_crowns_grow_from_the_users_own_tops():
    rows, cols = np.indices((60, 90)) + 0.5
    chm = (15 - 0.02 * ((rows - 30) ** 2 + (cols - 30) ** 2)).clip(0)  # one dome, which she knows to be two trees
    tops = gpd.GeoSeries.from_xy([500_044, 500_012, 500_018], [4_999_985] * 3, crs=32633)
    with pytest.warns(UserWarning, match="1 of the 3 tops"):
        trees = crownflow.detect_trees(chm, Affine(0.5, 0, 5e5, 0, -0.5, 5e6), 32633, tops=tops.to_crs(4326))
    assert list(trees.top_index) == [1, 2] and trees.distance(tops[1:], align=False).max() < 0.01
    assert trees.crown.contains(trees.geometry).all() and trees.crown_area_m2.min() > 50


def test_tables_serve_in_place_of_files(small_demo, tmp_path):
    truth = pyogrio.read_dataframe(small_demo / "reference.gpkg", layer="trees")
    zones = gpd.GeoDataFrame({"name": ["all"]}, geometry=[shapely.box(*truth.total_bounds).buffer(9)], crs=truth.crs)
    tables = {"zones": zones.to_crs(4326), "register": truth.centroid, "reference": truth, "labels": truth}
    settings = {"filter": "off", "quality": "fast", "fusion": {"steps": 1}}
    trees = crownflow.find_trees(small_demo / "lidar" / "demo_ne.laz", tmp_path, **tables, **settings)
    assert list(gpd.read_file(tmp_path / "zones.gpkg").tree_count) == [len(trees)]
    assert trees.in_register.mean() > 0.7 and read_metrics(tmp_path)["precision"] > 0.7
    assert "labels" in json.loads((tmp_path / "model" / "fusion.json").read_text())["history"]
