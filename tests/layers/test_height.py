from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binned_statistic_2d

from crownflow.config.loading import load_config
from crownflow.demo.laser import scan
from crownflow.demo.scene import make_scene
from crownflow.demo.surfaces import make_surfaces
from crownflow.demo.writing import write_points
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers import point_grids
from crownflow.layers.height import from_points, from_surface, working_grid
from crownflow.layers.point_grids import read_point_grids, reduce_lidar
from crownflow.layers.settings import Height
from crownflow.layers.surface import empty_pits, fill_gaps, fill_smoothly
from crownflow.layers.terrain import height_histogram, mode_level
from crownflow.survey.catalogue import open_survey

SCENE = make_scene(side=80)
GRID = working_grid(Bounds(*SCENE.bounds), 0.5)


@pytest.fixture(scope="module")
def points():
    return scan(SCENE, make_surfaces(SCENE))


def reduced(folder, *clouds, threads=1):
    for number, cloud in enumerate(clouds):
        write_points(folder / "lidar" / f"{number}.laz", cloud)
    survey = open_survey(load_config({"data": folder}))
    paths = [folder / f"{number}.zip" for number in range(len(clouds))]
    for source, path in zip(survey.sources, paths):
        reduce_lidar([source], survey.frame, 0.5, path, threads)
    return read_point_grids(paths, GRID)


def terrain_error(dtm, where):
    return np.sqrt(np.mean((dtm - SCENE.ground(*GRID.xy(*np.indices(GRID.shape))))[where] ** 2))


def test_grids_of_overlapping_files_equal_plain_binning(points, tmp_path, monkeypatch):
    monkeypatch.setattr(point_grids, "MAX_OPEN_BLOCKS", 1)
    grids = reduced(tmp_path, points[::2], points[1::2])
    clean = points[~np.isin(points["classification"], [7, 18])]
    left, bottom, right, top = GRID.bounds
    place = -clean["y"].round(2) + 1e-4, clean["x"].round(2) + 1e-4
    bins = {"bins": GRID.shape, "range": [(-top, -bottom), (left, right)]}
    for statistic, ours in (("max", grids.top), ("min", grids.bottom), ("count", grids.count)):
        np.testing.assert_allclose(ours, binned_statistic_2d(*place, clean["z"], statistic, **bins)[0], atol=0.01)


@pytest.mark.parametrize("classified", [True, False])
def test_terrain_follows_the_true_ground(points, tmp_path, classified):
    points = points.copy()
    if not classified:
        points["classification"] = 0  # the noise loses its class too
    grids = reduced(tmp_path, points)
    layers = from_points(grids, GRID, Height())
    assert terrain_error(layers["dtm"], grids.count > 0) < 0.2
    assert np.nanmax(layers["nhm"]) == pytest.approx(max(tree.height for tree in SCENE.trees), abs=1.5)


def test_one_unclassified_file_among_classified_ones_is_filtered(points, tmp_path):
    east = points[points["x"] > SCENE.west + 40].copy()
    east["classification"][east["classification"] == 2] = 1
    grids = reduced(tmp_path, points[points["x"] <= SCENE.west + 40], east)
    assert terrain_error(from_points(grids, GRID, Height())["dtm"], grids.count > 0) < 0.2
    assert (
        terrain_error(
            from_points(
                replace(grids, clouds=[replace(cloud, classified=True) for cloud in grids.clouds]), GRID, Height()
            )["dtm"],
            grids.count > 0,
        )
        > 0.3
    )


@pytest.mark.parametrize(
    ("method", "slope", "tolerance"), [("mode", 0, 0.5), ("windows", 0.01, 1), ("morphological", 0.1, 0.3)]
)
def test_a_block_on_a_surface_model_keeps_its_height(method, slope, tolerance):
    grid = Grid(0, 0, 256, 256, 0.5)
    dsm = (100.3 + slope * 0.5 * np.indices(grid.shape)[1]).astype(np.float32)
    dsm[40:70, 40:70] += 12
    nhm = from_surface(dsm, grid, Height(dsm_ground=method), level=mode_level(height_histogram(dsm)))["nhm"]
    assert nhm[55, 55] == pytest.approx(12, abs=tolerance)
    assert nhm[100:].max() <= tolerance


@pytest.mark.parametrize("seed", range(5))
def test_holes_in_a_plane_are_filled_with_the_plane(seed):
    rng = np.random.default_rng(seed)
    plane = np.tensordot(rng.uniform(-0.5, 0.5, 2), np.indices((96, 128)), 1).astype(np.float32)
    holed = np.where(np.pad(rng.random((94, 126)) < 0.8, 1), np.float32(np.nan), plane)
    holed[30:60, 40:80] = np.nan
    assert np.abs(fill_smoothly(holed) - plane).max() < 0.1


def test_pits_are_filled_and_clearings_stay():
    canopy = np.full((20, 20), 15, np.float32)
    canopy[3, 3] = canopy[10:16, 10:16] = 0
    filled = fill_gaps(empty_pits(canopy, 2.0), 2)
    assert filled[3, 3] == 15 and (filled[10:16, 10:16] == 0).all()


def test_decoding_on_several_threads_gives_the_same_grids(points, tmp_path, monkeypatch):
    monkeypatch.setenv("RAYON_NUM_THREADS", "1")  # so that it is put back
    several_chunks = np.tile(points, 3)
    one, three = (reduced(tmp_path / str(threads), several_chunks, threads=threads) for threads in (1, 3))
    assert one.count.sum() > 100_000
    np.testing.assert_equal(vars(replace(one, clouds=[])), vars(replace(three, clouds=[])))
