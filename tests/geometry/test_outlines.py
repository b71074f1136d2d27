import numpy as np
import pytest
import shapely

from crownflow.geometry.outlines import Outlines


def winding_shapes(count, seed=0):
    """Thick random walks from the origin, which are far from star-shaped."""
    rng = np.random.default_rng(seed)
    walks = (np.vstack([[0, 0], rng.normal(0, 2, (rng.integers(1, 7), 2)).cumsum(axis=0)]) for _ in range(count))
    shapes = [shapely.Polygon(shapely.LineString(walk).buffer(0.2, quad_segs=1).exterior) for walk in walks]
    shapes = shapely.orient_polygons(shapes)
    corners = [shapely.get_coordinates(shape)[:-1] for shape in shapes]
    return shapes, Outlines.from_counts(np.vstack(corners), np.array([len(ring) for ring in corners]))


@pytest.mark.parametrize("rows", [slice(None), slice(3, 9), np.array([7, 2, 2]), np.arange(20) % 3 == 0, slice(0)])
def test_rows_areas_and_boxes_agree_with_shapely(rows):
    shapes, outlines = winding_shapes(20)
    chosen = Outlines.join([outlines[:5], Outlines.empty(), outlines[5:]])[rows]
    assert list(chosen.polygons()) == list(shapes[rows])
    np.testing.assert_allclose(chosen.area, shapely.area(shapes[rows]))
    np.testing.assert_array_equal(chosen.boxes, shapely.bounds(shapes[rows]))


def test_stretching_keeps_any_polygon_valid_and_around_the_origin():
    low, high = np.random.default_rng(1).uniform(0.1, 9, (2, 300, 2))
    stretched = winding_shapes(300)[1].stretched(low, high).polygons()
    assert shapely.is_valid(stretched).all() and shapely.contains_xy(stretched, 0, 0).all()
    np.testing.assert_allclose(shapely.bounds(stretched), np.hstack([-low, high]))
