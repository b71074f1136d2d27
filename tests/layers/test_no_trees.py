"""Wires, pylons, bridges and cliffs."""

import numpy as np
import pytest
from height_scenes import (
    GROVE,
    SIDE,
    assert_trees,
    changed,
    crowns,
    layers_of,
    meadow,
    outcome,
    points,
    scanned,
    write_cloud,
    write_raster,
)


def wires(classification, slope=0.0, north=55, per_metre=4):
    rng, parts = np.random.default_rng(1), []
    for offset, height in [(-5, 24), (-4.6, 24), (5, 24), (4.6, 24), (-3, 28), (3, 28), (0, 33)]:
        x = rng.uniform(0, SIDE, round(per_metre * SIDE))
        y = north + offset + slope * (x - 40) + rng.normal(0, 0.04, len(x))
        parts.append(points(x, y, 31 + height - 0.06 * abs(x - 40) + 3e-4 * (x - 40) ** 2, classification, 2))
    return np.concatenate(parts)


def pylon(classification):
    rng = np.random.default_rng(2)
    z = rng.uniform(0, 33, 600)
    half = 3 - z / 12
    legs = points(40 + half * rng.choice([-1, 1], 600), 55 + half * rng.uniform(-1, 1, 600), 31 + z, classification, 2)
    arms = [
        points(rng.uniform(39.4, 40.6, 100), 55 + rng.uniform(-reach, reach, 100), 32 + height, classification, 2)
        for height, reach in [(24, 5), (28, 3)]
    ]
    return np.concatenate([legs, *arms])


@pytest.mark.parametrize(
    "line",
    [
        [wires(14), pylon(15)],
        [wires(13), pylon(16)],
        [wires(1), pylon(15)],
        [wires(1), pylon(1)],
        [wires(1, slope=0.45)],
        [wires(5, per_metre=2)],
        [wires(1, north=18)],  # over the crowns
    ],
    ids=["classes", "other classes", "bare wires", "no classes", "slanting", "as vegetation", "over trees"],
)
def test_a_power_line_gives_no_trees(tmp_path, line):
    write_cloud(tmp_path / "lidar/line.las", np.concatenate([scanned(), *line]))
    trees, warnings = outcome(tmp_path)
    assert_trees(trees)
    assert not warnings


def test_a_bridge_and_its_lorry_are_no_trees(tmp_path):
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0, SIDE, 8000), rng.uniform(50, 60, 8000)
    lorry = (abs(x - 40) < 5) & (abs(y - 55) < 1.3)
    deck = points(x, y, 42 + 3 * lorry + rng.normal(0, 0.3, len(x)), np.where(lorry, 1, 17))
    write_cloud(tmp_path / "lidar/bridge.las", np.concatenate([scanned(), deck]))
    assert_trees(outcome(tmp_path, masks={"roof_returns": False})[0])


def edge(x):
    return 48 + 4 * np.sin(x / 6)


def cliff(x, y):
    return 30 + 11 * (1 + np.tanh((y - edge(x)) / 0.4))


def quarry(x, y):
    return 30 + sum(5 * (1 + np.tanh((y - north - 0.1 * x) / 0.3)) for north in (36, 48, 60))


ON_THE_RIM = [(x, edge(x) + 2, 12, 4) for x in range(12, 70, 14)]
AT_THE_FOOT = [(x, edge(x) - 5, height, 4) for x, height in zip(range(12, 70, 14), (12, 18, 24, 30, 36))]


@pytest.mark.parametrize(
    ("terrain", "trees"),
    [(cliff, GROVE), (quarry, GROVE), (cliff, ON_THE_RIM), (cliff, AT_THE_FOOT)],
    ids=["cliff", "quarry", "rim", "foot"],
)
@pytest.mark.parametrize("kind", ["classified", "face unclassified", "unclassified", "rasters"])
def test_rock_is_no_tree_and_a_tree_is_measured_from_its_own_ground(tmp_path, terrain, trees, kind):
    cloud = scanned(terrain, trees)
    if kind == "rasters":
        write_raster(tmp_path / "dsm/top.tif", lambda x, y: crowns(x, y, terrain, trees))
        write_raster(tmp_path / "dtm/ground.tif", terrain, pixel=1)
    else:
        steep = terrain(cloud["x"], cloud["y"] + 0.1) - terrain(cloud["x"], cloud["y"]) > 0.2
        unknown = {"classified": False, "face unclassified": steep, "unclassified": True}[kind]
        write_cloud(
            tmp_path / "lidar/a.las", changed(cloud, classification=np.where(unknown, 1, cloud["classification"]))
        )
    found, warnings = outcome(tmp_path)
    assert_trees(found, trees, tolerance=1.5)
    assert not warnings


def test_a_slope_is_no_cliff(tmp_path):
    """On a slope, heights stay those above the terrain below each cell."""

    def hillside(x, y):
        return meadow(x, y) + 0.9 * y

    write_raster(tmp_path / "dsm/top.tif", lambda x, y: crowns(x, y, hillside, GROVE))
    write_raster(tmp_path / "dtm/ground.tif", hillside)
    layers, _ = layers_of(tmp_path)
    canopy = layers["dsm"] - layers["dtm"] > 2
    np.testing.assert_allclose(layers["nhm"][canopy], (layers["dsm"] - layers["dtm"])[canopy], atol=0.02)
