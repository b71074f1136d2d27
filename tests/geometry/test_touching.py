import numpy as np
import pytest
import shapely

from crownflow.evaluation.tables import Crowns
from crownflow.geometry.boxes import touching_pairs


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    for module in ("geometry.boxes", "evaluation.tables"):
        monkeypatch.setattr(f"crownflow.{module}.CHUNK", 7)


@pytest.mark.parametrize("seed", range(5))
def test_strips_find_the_pairs_that_comparing_all_boxes_finds(seed):
    rng = np.random.default_rng(seed)
    first, second = (np.sort(rng.integers(0, 9, (n, 2, 2)), axis=1).reshape(-1, 4) * 1.0 for n in (40, 9 * seed))
    touch = ((first[:, None, :2] <= second[:, 2:]) & (first[:, None, 2:] >= second[:, :2])).all(axis=2)
    np.testing.assert_array_equal(touching_pairs(first, second), np.nonzero(touch))


@pytest.mark.parametrize("seed", range(3))
def test_crowns_hold_the_points_and_touch_the_areas_that_shapely_says(seed):
    rng = np.random.default_rng(seed)
    shapes = shapely.buffer(shapely.points(rng.uniform(0, 20, (30, 2))), rng.uniform(1, 4, 30))
    xy = np.vstack([rng.uniform(0, 20, (60, 2)), shapely.get_coordinates(shapes[3])[:1]])
    inside = shapely.intersects(shapes[:, None], shapely.points(xy))
    np.testing.assert_array_equal(Crowns.of(shapes).holding(xy), np.nonzero(inside))
    touching = shapely.intersects(shapes[:, None], shapes[:2]).any(axis=1)
    np.testing.assert_array_equal(Crowns.of(shapes).touching(shapes[:2]), np.flatnonzero(touching))
