"""The filter on surfaces without returns: surface models, clouds from image matching, and canopy models."""

import numpy as np
import pytest
from height_scenes import (
    GROVE,
    SOUTH,
    WEST,
    assert_trees,
    closed_canopy,
    crowns,
    layers_of,
    matched,
    meadow,
    outcome,
    roofs,
    write_cloud,
    write_raster,
)
from running import crownflow, read_trees

from crownflow.detectors import maxima
from crownflow.postprocess.roof_filter.prediction import probabilities

LEAF, TILE = (70, 110, 60), (150, 90, 80)


def village(x, y):
    return crowns(x, y, meadow, GROVE) + roofs(x, y)


@pytest.mark.parametrize("kind", ["0.5 m", "1 m", "cloud"])
def test_a_smooth_closed_wood_keeps_the_trees_that_its_canopy_model_gives(tmp_path, kind):
    def wood(x, y):
        return meadow(x, y) + closed_canopy(x, y)

    write_raster(tmp_path / "ready/chm/a.tif", closed_canopy)
    write_raster(tmp_path / "survey/dtm/a.tif", meadow)
    if kind == "cloud":
        write_cloud(tmp_path / "survey/lidar/a.las", matched(wood))
    else:
        write_raster(tmp_path / "survey/dsm/a.tif", wood, pixel=float(kind[:-2]))
    (trees, warnings), ready = (
        outcome(tmp_path / "survey", filtered=True),
        outcome(tmp_path / "ready", filtered=True)[0],
    )
    assert 58 <= len(ready) <= 64
    assert len(trees) == pytest.approx(len(ready), abs=3)
    assert not warnings


@pytest.mark.parametrize("coloured", [False, True])
def test_a_matched_village_keeps_its_trees_and_loses_its_roofs(tmp_path, coloured):
    cloud = matched(village)
    colour = np.where(roofs(cloud["x"], cloud["y"])[:, None] > 0, TILE, LEAF) if coloured else None
    write_cloud(tmp_path / "lidar/a.las", cloud, colour)
    assert_trees(outcome(tmp_path, filtered=True)[0])


def test_a_clouds_colour_settles_a_doubt(tmp_path):
    found = {}
    for name, colour in {"green": LEAF, "red": TILE, "unset": (0, 0, 0), "none": None}.items():
        write_cloud(tmp_path / name / "lidar/a.las", matched(lambda x, y: crowns(x, y, meadow, GROVE)), colour)
        layers, config = layers_of(tmp_path / name)
        trees = maxima.detect(layers, config.maxima)
        found[name] = probabilities(layers, trees, lambda patches: np.full(len(patches), 0.3), everywhere=True).mean()
    assert found["red"] < found["unset"] == pytest.approx(found["none"]) == pytest.approx(0.3)
    assert found["green"] > 0.8


def test_a_run_takes_the_roofs_out_of_a_canopy_model_and_says_so(tmp_path):
    rough = np.random.default_rng(0).normal(0, 0.02, (160, 160))
    write_raster(tmp_path / "survey/chm/mnh.tif", lambda x, y: (village(x, y) - meadow(x, y) + rough).clip(0))
    flags = "--cores", 1, "--detector", "maxima", "--config", "maxima.min_prominence=0"
    done = crownflow("run", tmp_path / "survey", "--results", tmp_path / "out", *flags)
    trees = read_trees(tmp_path / "out")
    assert len(trees) == len(GROVE) and not roofs(trees.geometry.x - WEST, trees.geometry.y - SOUTH).any()
    for text in (done.stderr, (tmp_path / "out/report.html").read_text()):
        assert text.count("chm/mnh.tif: The filter rejected") == 1
