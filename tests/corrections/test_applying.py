"""Corrections on generated stands, checked shape by shape."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

from crownflow.corrections.applying import correct
from crownflow.corrections.reading import read_corrections
from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds, Grid
from crownflow.inventory.table import CORRECTED, Trees
from crownflow.layers.store import Layers
from crownflow.survey.frame import Frame
from crownflow.survey.source import NO_HINTS

FRAME, X, Y = Frame("EPSG:25833"), 400_000, 5_800_000
WHOLE = Bounds(X, Y, X + 100, Y + 100)


def stand(core=WHOLE):
    """Discs of 4 m radius every 10 m, under a canopy that is bare east of 90 m."""
    x, y = (each.ravel() + 5.0 for each in np.meshgrid(np.arange(0, 80, 10), np.arange(0, 100, 10)))
    grid = Grid.covering(WHOLE, 0.5)
    heights = np.full(grid.shape, 12, np.float32)
    heights[:, 180:] = 0
    trees = Trees.discs(x + X, y + Y, np.full(len(x), 4.0), np.full(len(x), 11.0), np.full(len(x), 0.5))
    return trees, Layers(grid, {"nhm": heights}, core=core)


def point(x, y):
    return shapely.Point(X + x, Y + y)


def box(*edges):
    return shapely.box(*np.add(edges, [X, Y, X, Y]))


def written(path, crs=FRAME.crs, **layers):
    for name, shapes in layers.items():
        table = gpd.GeoDataFrame(shapes if isinstance(shapes, dict) else {"geometry": shapes}, crs=FRAME.crs)
        (table.to_crs(crs) if crs else table.set_crs(None, allow_override=True)).to_file(path, layer=name)
    return path


def corrected(path, core=WHOLE):
    trees, layers = stand(core)
    return correct(trees, read_corrections(path, FRAME, NO_HINTS).rows, layers)


def places(trees):
    return {(round(x - X, 2), round(y - Y, 2)) for x, y in zip(trees.x.tolist(), trees.y.tolist())}


@pytest.mark.parametrize("crs", [FRAME.crs, "EPSG:4326"])
def test_each_kind_has_the_effect_that_the_manual_gives(tmp_path, crs):
    drawn = [box(2, 2, 18, 8), point(26, 6), point(33, 5), point(37, 5), point(85, 50), point(52, 62), point(96, 50)]
    wrong = [point(6, 26), box(12, 22, 28, 28), point(10, 50)]
    trees, tally = corrected(
        written(tmp_path / "c.gpkg", crs, trees=drawn, not_trees=wrong, plots=[box(50, 60, 70, 70)])
    )
    before = places(stand()[0])
    assert before - places(trees) == {
        (5, 5),
        (15, 5),
        (25, 5),
        (35, 5),
        (5, 25),
        (15, 25),
        (25, 25),
        (55, 65),
        (65, 65),
    }
    assert places(trees) - before == {(10, 5), (26, 6), (33, 5), (37, 5), (85, 50), (52, 62)}
    assert (tally.replaced, tally.removed, tally.added, len(tally.left_out)) == (4, 5, 2, 1)
    assert (trees.extra[CORRECTED] == 1).sum() == 6


def test_a_point_takes_the_crown_that_holds_it_and_two_share_it(tmp_path):
    trees, _ = corrected(written(tmp_path / "c.gpkg", trees=[point(26, 6), point(33, 5), point(37, 5)]))
    ours, whole = trees[trees.extra[CORRECTED] == 1], stand()[0].area[0]
    np.testing.assert_allclose(ours.area[np.argsort(ours.x)], [whole, whole / 2, whole / 2], rtol=1e-4)
    assert ours.height[np.argsort(ours.x)].tolist() == [11, 12, 12]


@pytest.mark.parametrize("seed", range(12))
def test_crowns_stay_valid_and_apart_and_tiles_make_no_difference(tmp_path, seed):
    rng = np.random.default_rng(seed)
    points = shapely.points(rng.uniform(0, 88, (60, 2)) + np.array([X, Y]))
    outlines = shapely.buffer(
        shapely.points(rng.uniform(5, 80, (25, 2)) + np.array([X, Y])), rng.uniform(0.5, 7, 25), quad_segs=2
    )
    outlines = outlines[[not shapely.intersects(outlines[:n], shape).any() for n, shape in enumerate(outlines)]]
    points = points[~shapely.dwithin(points, shapely.union_all(outlines), 0.4)]
    path = written(tmp_path / "c.gpkg", trees=[*points, *outlines], not_trees=[box(40, 40, 60, 52)])
    trees, _ = corrected(path)
    crowns = trees.polygons
    assert shapely.is_valid(crowns).all() and shapely.contains_xy(crowns, trees.x, trees.y).all()
    assert shapely.area(crowns).sum() - shapely.union_all(crowns).area < 0.01
    assert all(shapely.hausdorff_distance(crowns, outline).min() < 1e-3 for outline in outlines)
    assert all(shapely.distance(shapely.points(trees.x, trees.y), each).min() < 1e-3 for each in points)

    cores = [Bounds(X + left, Y + low, X + left + 50, Y + low + 50) for left in (0, 50) for low in (0, 50)]
    tiled = Trees.join([corrected(path, core)[0] for core in cores])
    one, other = (each[np.argsort(each.tree_id)] for each in (trees, tiled))
    assert one.tree_id.tolist() == other.tree_id.tolist()
    np.testing.assert_allclose(one.area, other.area, atol=1e-6)


def test_a_crown_around_a_drawn_outline_gives_way_without_a_hole(tmp_path):
    trees, _ = corrected(written(tmp_path / "c.gpkg", trees=[box(6, 4.5, 7, 5.5)]))
    (around,) = trees[np.hypot(trees.x - X - 5, trees.y - Y - 5) < 0.1].polygons
    assert around.is_valid and around.area == pytest.approx(stand()[0].area[0] - 1, abs=0.05)


def test_keep_holds_a_tree_on_bare_ground_and_invents_no_height(tmp_path):
    trees, tally = corrected(written(tmp_path / "c.gpkg", trees={"geometry": [point(96, 50)], "KEEP": [True]}))
    assert not tally.left_out and np.isnan(trees.height[trees.x == X + 96]).tolist() == [True]


def test_repairs_are_stated_and_the_file_stays_as_it_is(tmp_path):
    bow = shapely.Polygon(np.add([(0, 0), (6, 6), (6, 0), (0, 4)], [X, Y]))
    drawn = [
        bow,
        shapely.Polygon(),
        None,
        point(20, 20),
        point(20, 20),
        shapely.MultiPoint([point(40, 4), point(44, 4)]),
    ]
    with pytest.warns(UserWarning, match="crs"):
        path = written(tmp_path / "c.gpkg", None, trees={"geometry": drawn, "dbh_cm": ["31,5", *[""] * 5]}, notes=[bow])
    content = path.read_bytes()
    read = read_corrections(path, FRAME, NO_HINTS)
    for words in ("invalid", "left out 2 rows", "states no CRS", "several parts", "drawn twice", "`notes` is not used"):
        assert words in " ".join(read.notes)
    assert len(read.rows) == 4 and read.rows["dbh_cm"][0] == 31.5
    assert path.read_bytes() == content and [each.name for each in tmp_path.iterdir()] == ["c.gpkg"]


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ({"fixes": [point(1, 1)]}, "no layer `trees`"),
        ({"trees": [box(0, 0, 90, 90)]}, "which no crown is"),
        ({"not_trees": [box(0, 0, 9, 9).boundary]}, "only points or polygons"),
        ({"plots": [point(1, 1)]}, "only polygons"),
        (b"not a database", "cannot read it"),
        (b"SQLite format 3\0" + bytes(999), "cannot read it"),
    ],
)
def test_a_file_that_cannot_be_used_is_named_with_the_cause(tmp_path, layers, cause):
    path = tmp_path / "c.gpkg"
    path.write_bytes(layers) if isinstance(layers, bytes) else written(path, **layers)
    with pytest.raises(SurveyError, match=f"^{path}: .*{cause}"):
        read_corrections(path, FRAME, NO_HINTS)
