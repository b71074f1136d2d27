"""Edits go into a file of the user's, which keeps all else that it holds."""

import datetime
import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import shapely

from crownflow.corrections.edits import Edit, Layer, edits_between
from crownflow.corrections.writing import add_edits

CRS, X, Y = "EPSG:25833", 400_000, 5_800_000


def point(x, y=0):
    return shapely.Point(X + x, Y + y)


def test_her_rows_layers_and_crs_stay_and_an_open_gis_sees_the_change(tmp_path):
    shapes = [point(0), point(10).buffer(3), shapely.MultiPoint([point(20), point(30)])]
    hers = gpd.GeoDataFrame({"Note": ["a", "b", "c"], "rank": [1, 2, 3]}, geometry=shapes, crs=CRS).to_crs(4326)
    hers.to_file(path := tmp_path / "c.gpkg", layer="trees")
    hers[1:2].to_file(path, layer="plots")
    edits = [
        Edit(7, point(10), point(10).buffer(3), values={"note": "new", "seen": datetime.date(2026, 5, 1)}),
        Edit(8, point(20), point(20).buffer(2), deleted=True),
    ]
    with closing(sqlite3.connect(path)) as gis:
        gis.execute("PRAGMA journal_mode = WAL")
        add_edits(path, edits, CRS, {"seen": pa.date32()})
        assert gis.execute("SELECT count(*) FROM not_trees").fetchone() == (1,)
    assert pyogrio.read_arrow(path, layer="trees")[1].select(["Note", "rank", "tree_id", "seen"]).to_pylist() == [
        {"Note": "a", "rank": 1, "tree_id": None, "seen": None},
        {"Note": "c", "rank": 3, "tree_id": None, "seen": None},
        {"Note": "new", "rank": 2, "tree_id": 7, "seen": datetime.date(2026, 5, 1)},
    ]
    trees = pyogrio.read_dataframe(path, layer="trees")
    assert trees.crs == hers.crs and trees.to_crs(CRS).area[2] == pytest.approx(shapes[1].area)
    assert len(pyogrio.read_dataframe(path, layer="plots")) == 1


def test_a_split_crown_keeps_its_id_where_its_point_is_and_the_rest_is_a_new_tree():
    def layer(shapes, ids):
        return Layer(np.array(shapes, object), pa.table({"tree_id": ids, "height_m": [9.0] * len(ids)}))

    west, east = shapely.box(X - 4, Y - 2, X + 1, Y + 2), shapely.box(X + 1, Y - 2, X + 4, Y + 2)
    before = {"trees": layer([point(0)], [5]), "crowns": layer([west | east], [5])}
    kept, added = edits_between(before, before | {"crowns": layer([east, west], [5, 5])}, CRS)
    assert (kept.tree_id, kept.crown, kept.clears_old_crown) == (5, west, False)
    assert (added.kind, added.crown, added.values) == ("added", east, {})
