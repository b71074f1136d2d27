import numpy as np
import pytest
from height_scenes import (
    GROVE,
    assert_trees,
    changed,
    closed_canopy,
    crowns,
    matched,
    meadow,
    outcome,
    roofs,
    scanned,
    write_cloud,
    write_raster,
)

from crownflow.errors import SurveyError


def grove(x, y):
    return crowns(x, y, meadow, GROVE)


def village(x, y):
    return grove(x, y) + roofs(x, y)


def wood(x, y):
    return meadow(x, y) + closed_canopy(x, y)


@pytest.mark.parametrize("pixel", [0.5, 1])
@pytest.mark.parametrize(
    ("offset", "words"), [(47, "47 m above"), (8, "8 m above"), (-9, "9 m below"), (-30, "30 m below")]
)
def test_a_surface_model_off_its_terrain_stops_the_run(tmp_path, offset, words, pixel):
    write_raster(tmp_path / "dsm/top.tif", lambda x, y: village(x, y) + offset, pixel)
    write_raster(tmp_path / "dtm/ground.tif", meadow, pixel)
    with pytest.raises(SurveyError, match=rf"top\.tif.*ground\.tif.*{words}.*datums"):
        outcome(tmp_path)
    assert words in outcome(tmp_path, height={"strict": False})[1]


@pytest.mark.parametrize(("offset", "warns"), [(0, False), (0.3, False), (2.5, True), (-2.5, True)])
def test_a_small_offset_is_a_warning(tmp_path, offset, warns):
    write_raster(tmp_path / "dsm/top.tif", lambda x, y: grove(x, y) + offset)
    write_raster(tmp_path / "dtm/ground.tif", meadow)
    assert ("datums" in outcome(tmp_path)[1]) == warns


@pytest.mark.parametrize("offset", [47, -47])
@pytest.mark.parametrize("surface", [grove, wood])
def test_a_matched_cloud_off_its_terrain_stops_the_run(tmp_path, surface, offset):
    write_cloud(tmp_path / "lidar/dense.las", matched(lambda x, y: surface(x, y) + offset))
    write_raster(tmp_path / "dtm/ground.tif", meadow)
    with pytest.raises(SurveyError, match="datums"):
        outcome(tmp_path)


def test_lidar_off_a_terrain_model_is_measured_from_its_own_ground(tmp_path):
    write_cloud(tmp_path / "lidar/a.las", scanned())
    write_raster(tmp_path / "dtm/ground.tif", lambda x, y: meadow(x, y) - 7)
    trees, warnings = outcome(tmp_path)
    assert_trees(trees)
    assert "7 m above" in warnings


def test_a_pit_dug_after_the_terrain_was_flown_is_no_offset(tmp_path):
    write_raster(tmp_path / "dsm/top.tif", lambda x, y: grove(x, y) - 12 * (y > 45))
    write_raster(tmp_path / "dtm/ground.tif", meadow)
    trees, warnings = outcome(tmp_path)
    assert_trees(trees)
    assert not warnings


def test_a_surface_and_a_terrain_in_each_others_folders(tmp_path):
    write_raster(tmp_path / "dtm/top.tif", village)
    write_raster(tmp_path / "dsm/ground.tif", meadow)
    with pytest.raises(SurveyError, match="Swap"):
        outcome(tmp_path)


def test_normalised_heights_in_dsm_are_read_as_such(tmp_path):
    write_raster(tmp_path / "dsm/ndom.tif", lambda x, y: grove(x, y) - meadow(x, y) + 0.05 * np.sin(x))
    write_raster(tmp_path / "dtm/ground.tif", meadow)
    trees, warnings = outcome(tmp_path)
    assert_trees(trees)
    assert "dsm/ndom.tif" in warnings and "chm/" in warnings


@pytest.mark.parametrize("surface", [grove, village, wood, lambda x, y: grove(x, y) - 24 + 0.2 * y])
def test_a_surface_model_in_chm_stops_the_run(tmp_path, surface):
    write_raster(tmp_path / "chm/top.tif", surface)
    with pytest.raises(SurveyError, match=r"top\.tif.*Move it from chm/ to dsm/"):
        outcome(tmp_path)


def test_a_surface_model_with_a_collar_in_chm_is_a_warning(tmp_path):
    write_raster(tmp_path / "chm/top.tif", lambda x, y: grove(x, y) * (x + y > 45))
    assert "to dsm/" in outcome(tmp_path)[1]


def test_a_closed_canopy_in_chm_passes(tmp_path):
    write_raster(tmp_path / "chm/wood.tif", closed_canopy)
    assert not outcome(tmp_path)[1]


@pytest.mark.parametrize("cloud", [False, True])
@pytest.mark.parametrize(("surface", "warns"), [(wood, True), (village, False)])
def test_a_surface_without_visible_ground_is_a_warning(tmp_path, surface, warns, cloud):
    if cloud:
        write_cloud(tmp_path / "lidar/dense.las", matched(surface))
    else:
        write_raster(tmp_path / "dsm/top.tif", surface)
    assert ("No ground is visible" in outcome(tmp_path)[1]) == warns


@pytest.mark.parametrize(
    "second",
    [scanned(), changed(scanned(), classification=1), matched(grove)],
    ids=["classified", "unclassified", "matched"],
)
def test_two_flights_must_agree_in_height(tmp_path, second):
    second = second[second["x"] > 45]
    write_cloud(tmp_path / "lidar/first.las", scanned())
    write_cloud(tmp_path / "lidar/second.las", second)
    trees, warnings = outcome(tmp_path)
    assert_trees(trees)
    assert not warnings
    write_cloud(tmp_path / "lidar/second.las", changed(second, z=second["z"] - 22))
    with pytest.raises(SurveyError, match=r"first\.las.*second\.las.* 22 m above"):
        outcome(tmp_path)


def test_flights_that_only_meet_keep_their_trees_heights(tmp_path):
    cloud = scanned()
    east = cloud["x"] > 47
    write_cloud(tmp_path / "lidar/west.las", cloud[~east])
    write_cloud(tmp_path / "lidar/east.las", changed(cloud, z=cloud["z"] + 28)[east])
    assert_trees(outcome(tmp_path)[0])


def test_ground_and_vegetation_in_files_of_their_own_are_no_two_flights(tmp_path):
    cloud = scanned()
    for code in (2, 5):
        write_cloud(tmp_path / f"lidar/class{code}.las", cloud[cloud["classification"] == code])
    trees, warnings = outcome(tmp_path)
    assert_trees(trees)
    assert not warnings


@pytest.mark.parametrize(
    ("ground", "leaves", "words"),
    [(1, 2, "class 2"), (2, 2, "class 2"), (2, 6, "class 6"), (2, 17, "class 17"), (2, 13, "13 to 16")],
)
def test_classes_that_mean_something_else_give_the_right_trees_and_a_warning(tmp_path, ground, leaves, words):
    cloud = scanned()
    write_cloud(
        tmp_path / "lidar/a.las", changed(cloud, classification=np.where(cloud["classification"] == 2, ground, leaves))
    )
    trees, warnings = outcome(tmp_path)
    assert_trees(trees)
    assert "lidar/a.las" in warnings and words in warnings
