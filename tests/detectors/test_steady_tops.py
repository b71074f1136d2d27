import numpy as np
from height_scenes import SOUTH, WEST, changed, outcome, scanned, write_cloud

from crownflow.layers.surface import SAG, envelope_of


def test_a_dome_hangs_from_the_points_place_in_its_cell():
    chm, place = np.zeros((9, 9), np.float32), np.zeros((9, 9), np.uint8)
    chm[4, 4], place[4, 4] = 10, 3  # in the north-east corner
    dome = envelope_of(chm, place, 0.5, 1.2)
    assert dome[3, 4] == dome[4, 5] > dome[4, 3] == dome[5, 4] > 0 == dome[4, 0]
    assert abs(dome[4, 4] - (10 - SAG * 2 * 0.1875**2)) < 0.02


def test_ragged_crowns_give_the_same_trees_on_a_turned_grid(tmp_path):
    rng = np.random.default_rng(1)
    cloud = scanned(
        trees=[(*rng.uniform(8, 72, 2), rng.uniform(8, 25), rng.uniform(2, 5)) for _ in range(200)], density=6
    )
    cloud["z"] -= (cloud["classification"] == 5) * rng.exponential(2.5, len(cloud))
    turn, changes = np.exp(0.3j), {}
    place = (cloud["x"] + 1j * cloud["y"]) * turn
    write_cloud(tmp_path / "one/lidar/a.las", cloud)
    write_cloud(tmp_path / "other/lidar/a.las", changed(cloud, x=place.real, y=place.imag))
    for name, settings in {"cells": {"envelope": 0}, "envelope": {}}.items():
        one, other = (outcome(tmp_path / folder, maxima=settings)[0] for folder in ("one", "other"))
        one, other = (trees.x - WEST + 1j * (trees.y - SOUTH) for trees in (one, other))
        apart = abs(one[:, None] - other / turn)
        changes[name] = np.mean(np.concatenate([apart.min(axis=0), apart.min(axis=1)]) > 1.0)
    assert changes["envelope"] < min(0.1, 0.7 * changes["cells"])
