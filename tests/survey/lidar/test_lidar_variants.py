"""Point clouds as they really arrive give the trees of the clean survey."""

import numpy as np
import pytest
import rasterio
from lidar_variants import (
    COUNT,
    LEGACY_COUNT,
    MAX_X,
    MIN_X,
    SCENE,
    agreement,
    clean_trees,
    cloud,
    halves,
    layers_of,
    patch,
    survey_of,
    trees_of,
    write,
)

from crownflow.demo.scene import CRS
from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.survey import header_cache
from crownflow.survey.lidar.points import read_chunks, read_points

FORMS = [
    ("1.1", 0),
    ("1.1", 1),
    ("1.2", 2),
    ("1.2", 3),
    ("1.3", 4),
    ("1.3", 5),
    *(("1.4", n) for n in (1, 6, 7, 8, 9, 10)),
]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return clean_trees(tmp_path_factory.mktemp("clean"))


@pytest.fixture
def large_survey(monkeypatch):
    """Its points are not all read while planning."""
    monkeypatch.setattr(header_cache, "SMALL_SURVEY_POINTS", 0)


def decoded(folder, **settings):
    survey = survey_of(folder, **settings)
    return np.vstack([np.column_stack(points[:5]) for s in survey.sources for points in read_points(s, survey.frame)])


def normalised():
    points = cloud()
    points["z"] -= SCENE.ground(points["x"], points["y"])
    return points


def write_terrain(folder, offset=0):
    grid = Grid.covering(Bounds(*SCENE.bounds), 1)
    with rasterio.open(
        folder / "dtm.tif", "w", "GTiff", grid.width, grid.height, 1, CRS, grid.transform, "float32"
    ) as raster:
        raster.write(SCENE.ground(*grid.xy(*np.indices(grid.shape))) + offset, 1)


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize(("version", "point_format"), [("1.0", 1), *FORMS])
def test_every_version_and_format_gives_the_same_points(tmp_path, version, point_format, suffix):
    points = cloud()[::20]
    path = tmp_path / f"a.{suffix}"
    write(path, points, version=max(version, "1.1"), point_format=point_format, extra=point_format in (3, 7))
    patch(path, 25, "B", int(version[-1]))
    points = points[~np.isin(points["classification"], [7, 18])]
    expected = [*(points[name] for name in ("x", "y", "z", "classification")), points["number_of_returns"] > 1]
    np.testing.assert_allclose(decoded(tmp_path), np.column_stack(expected), rtol=0, atol=1e-6)


def test_real_files_of_other_writers(real_data):
    import laspy

    for path in sorted((real_data / "formats").glob("*.la[sz]")):
        survey, whole = survey_of(path, crs="EPSG:2994"), laspy.read(path)
        heights = np.asarray(whole.z)[np.asarray(whole.classification) != 7] * survey.sources[0].z_unit
        np.testing.assert_allclose(decoded(path, crs="EPSG:2994")[:, 2], heights)
        assert (survey.sources[0].z_unit == 1) == (path.name == "fullwave.laz")


def test_duplicates_and_overlapping_files(tmp_path, clean):
    points = cloud()
    write(tmp_path / "a.laz", np.repeat(points[points["x"] < SCENE.west + 60], 2))
    write(tmp_path / "b.laz", points[points["x"] > SCENE.west + 20])
    assert agreement(trees_of(tmp_path), clean, height=0.01) == 1


@pytest.mark.parametrize("classified", [True, False])
@pytest.mark.parametrize("flat", [True, False])
def test_without_classes_or_with_normalised_heights(tmp_path, clean, classified, flat):
    points = normalised() if flat else cloud()
    points["classification"] *= classified
    write(tmp_path / "a.las", points)
    assert agreement(trees_of(tmp_path), clean, height=0.5) > 0.95


@pytest.mark.parametrize("points", [cloud, normalised])
def test_a_terrain_model_beside_the_points(tmp_path, clean, points):
    write(tmp_path / "lidar/a.las", points())
    write_terrain(tmp_path)
    assert agreement(trees_of(tmp_path), clean, height=0.5) > 0.95


def test_a_terrain_model_on_another_datum_is_refused(tmp_path):
    write(tmp_path / "lidar/a.las", cloud())
    write_terrain(tmp_path, offset=45)
    with pytest.raises(SurveyError, match="45 m below the dtm layer"):
        layers_of(tmp_path)


@pytest.mark.parametrize("classified", [True, False])
def test_birds_and_low_noise_without_a_class(tmp_path, clean, classified):
    rng, points = np.random.default_rng(0), cloud()
    points["classification"] *= classified
    noise = rng.choice(points, 60)
    noise["classification"] = 1
    noise["z"] = SCENE.ground(noise["x"], noise["y"]) + np.r_[rng.uniform(45, 300, 30), rng.uniform(-60, -4, 30)]
    flock = np.repeat(noise[:1], 12)
    for axis in "xy":
        flock[axis] = np.median(points[axis]) + rng.uniform(-2, 2, 12)
    flock["z"] = SCENE.ground(flock["x"], flock["y"]) + rng.uniform(70, 74, 12)
    write(tmp_path / "a.las", np.concatenate([points, noise, flock]))
    trees = trees_of(tmp_path)
    assert agreement(trees, clean) > 0.95 and trees[:, 2].max() < clean[:, 2].max() + 1


@pytest.mark.parametrize("classified", [True, False])
@pytest.mark.parametrize("cover", ["water", "roof"])
def test_water_and_large_roofs_hold_no_trees(tmp_path, clean, cover, classified):
    points, area = cloud(), Bounds(SCENE.west + 20, SCENE.south + 5, SCENE.west + 75, SCENE.south + 45)
    inside = area.holds(points["x"], points["y"])
    points["z"][inside] = SCENE.ground(*np.array(area.centre)[:, None]) + 12
    points["classification"][inside] = points["number_of_returns"][inside] = 1
    points["classification"] *= classified
    write(tmp_path / "a.las", points[~inside] if cover == "water" else points)
    trees = trees_of(tmp_path)
    assert not area.buffer(-2).holds(*trees.T[:2]).any()
    assert agreement(*(found[~area.buffer(5).holds(*found.T[:2])] for found in (trees, clean))) > 0.9


@pytest.mark.parametrize("classified", [True, False])
def test_half_a_point_a_square_metre(tmp_path, clean, classified):
    points = cloud(pulses_per_m2=0.35)
    points["classification"] *= classified
    write(tmp_path / "a.las", points)
    score = agreement(trees_of(tmp_path), clean, distance=3, height=3)
    assert score > 0.8
    assert "points/m²" in survey_of(tmp_path).notes[0]


def test_five_hundred_points_a_square_metre(tmp_path, clean):
    corner, points = Bounds(SCENE.west, SCENE.south + 50, SCENE.west + 30, SCENE.south + 80), cloud()
    dense = np.repeat(points[corner.holds(points["x"], points["y"])], 60)
    for axis, jitter in zip("xy", np.random.default_rng(0).uniform(-0.1, 0.1, (2, len(dense)))):
        dense[axis] += jitter
    write(tmp_path / "a.las", points)
    write(tmp_path / "b.las", dense)
    assert len(dense) > 500 * corner.area
    assert agreement(trees_of(tmp_path), clean) > 0.9


def test_files_with_no_point_or_one(tmp_path, clean):
    write(tmp_path / "none.laz", cloud()[:0])
    write(tmp_path / "none.las", cloud()[:0], version="1.2", point_format=1)
    with pytest.raises(SurveyError, match="every LiDAR file is empty"):
        survey_of(tmp_path)
    write(tmp_path / "one.laz", cloud()[:1])
    assert len(trees_of(tmp_path)) == 0
    write(tmp_path / "rest.laz", cloud()[1:])
    assert agreement(trees_of(tmp_path), clean) == 1
    assert "empty" in survey_of(tmp_path).notes[0]


@pytest.mark.parametrize(
    "claim", [(0, 0, 0, 0), (np.nan,) * 4, (-30, 0, 0, 0), (-80, 80, 0, 0), (5000, -5000, 5000, -5000), (900,) * 4]
)
@pytest.mark.parametrize("size", ["small", "large"])
def test_wrong_bounds_are_measured(tmp_path, clean, claim, size, request):
    if size == "large":
        request.getfixturevalue("large_survey")
    left, bottom, right, top = SCENE.bounds
    patch(write(tmp_path / "a.las", cloud()), MAX_X, "<4d", *np.add(claim, (right, left, top, bottom)) * any(claim))
    assert agreement(trees_of(tmp_path), clean, height=0.01) == 1
    assert "bounds in its header are wrong" in survey_of(tmp_path).notes[0]


def test_points_outside_the_bounds_stop_the_job_until_they_are_measured(tmp_path, clean, large_survey):
    west, east = halves(cloud())
    patch(write(tmp_path / "a.laz", np.concatenate([east, west])), MIN_X, "<d", SCENE.west + 1.5)
    for skip in (False, True):
        with pytest.raises(SurveyError, match=r"a\.laz: \d+ of its points lie outside.*`measure_lidar`"):
            layers_of(tmp_path, skip_damaged=skip)
    assert agreement(trees_of(tmp_path, measure_lidar="a.laz"), clean, height=0.01) == 1


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize(("legacy", "extended"), [(3000, 0), (3000, 10**12), (3000, 2990), (2**32 - 1, 3000)])
def test_of_two_point_counts_the_true_one_is_used(tmp_path, name, point_format, legacy, extended):
    path = write(tmp_path / name, cloud()[:3000], point_format=point_format)
    patch(patch(path, LEGACY_COUNT, "<I", legacy), COUNT, "<Q", extended)
    assert sum(map(len, read_chunks(path))) == 3000
    survey = survey_of(tmp_path)
    assert survey.sources[0].count == 3000
    assert any("counts in its header disagree" in note for note in survey.notes) == bool(extended)
