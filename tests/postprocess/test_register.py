import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from stands import layers_of, trees_at

from crownflow.errors import SurveyError, SurveyWarning
from crownflow.geometry.grid import Bounds
from crownflow.inventory.nearby import NearbyTrees
from crownflow.postprocess.register.checking import (
    check_register,
    register_shift,
    summary,
    warn_of_misfit,
    write_register,
)
from crownflow.postprocess.register.reading import read_register
from crownflow.postprocess.settings import RegisterCheck
from crownflow.survey.frame import Frame
from crownflow.survey.source import Hints

FRAME, HINTS = Frame("EPSG:32633"), Hints(extent=Bounds(0, 0, 100, 100))
TREES = trees_at([(20, 20), (60, 20), (60, 60)], 6, 15)


def check(stems, tmp_path, trees=TREES, layers=None):
    trees.save(tmp_path / "trees.npz")
    nearby = NearbyTrees([tmp_path / "trees.npz"], [[0, 0, 100, 100]])
    return check_register(np.array(stems, float), [trees], [layers or layers_of(TREES)], nearby, RegisterCheck())


def test_each_status_follows_the_canopy_at_the_stem(tmp_path):
    layers = layers_of(TREES)
    layers.arrays["chm"][20, 20] = 9  # a lamp post at 10, 90
    layers.arrays["chm"][:, 180:], layers.arrays["vegetation"][:, 180:] = np.nan, 255
    stems = {
        (24, 20): "hidden",  # its neighbour is nearer to the top
        (21, 20): "found",
        (65, 20): "found",
        (60, 60): "hidden",  # the detector missed it
        (20, 29): "not_seen",
        (10, 90): "not_seen",
        (96, 50): "outside",
        (500, 50): "outside",
        (np.nan, np.nan): "outside",
    }
    checked = check(list(stems), tmp_path, TREES[:2], layers)
    assert checked.status.tolist() == list(stems.values())
    assert checked.tree_id.tolist() == [-1, *TREES.tree_id[:2], *[-1] * 6]
    assert checked.canopy_height[3] == pytest.approx(15, abs=0.5)


def test_without_heights_the_crowns_and_the_canopy_mask_decide(tmp_path):
    layers = layers_of(TREES)
    layers.arrays["canopy"] = (layers_of(TREES[2:])["chm"] > 0).astype(np.uint8)
    del layers.arrays["chm"]
    checked = check([(20, 20), (24, 20), (60, 60), (60, 20)], tmp_path, TREES[:1], layers)
    assert checked.status.tolist() == ["found", "hidden", "hidden", "not_seen"]


def test_a_survey_without_trees(tmp_path):
    assert check([(80, 80)], tmp_path, TREES[:0]).status.tolist() == ["not_seen"]


@pytest.mark.parametrize("seed", range(5))
def test_a_shift_is_found_among_strangers_and_none_in_noise(seed):
    rng = np.random.default_rng(seed)
    tops, shift = rng.uniform(0, 300, (900, 2)), rng.uniform(-6, 6, 2)
    stems = np.vstack([tops[:100] - shift + rng.normal(0, 0.7, (100, 2)), rng.uniform(0, 300, (100, 2))])
    assert register_shift(stems, tops, 10) == pytest.approx(shift, abs=0.3)
    assert register_shift(rng.uniform(0, 300, (200, 2)), tops, 10) is None


def test_an_orchard_is_not_shifted_by_one_tree():
    tops = np.mgrid[0:120:6.0, 0:120:6.0].reshape(2, -1).T
    assert register_shift(tops[abs(tops - 60).max(axis=1) < 30], tops, 10) is None


def test_a_shifted_register_is_judged_in_its_true_place_and_warned_of(tmp_path):
    trees = trees_at(np.random.default_rng(0).permutation(np.mgrid[10:95:12, 10:95:12].reshape(2, -1).T)[:25], 2, 9)
    checked = check(np.column_stack([trees.x - 4, trees.y + 3]), tmp_path, trees, layers_of(trees))
    assert checked.applied_shift == (4, -3) and checked.tree_id.tolist() == trees.tree_id.tolist()
    with pytest.warns(SurveyWarning, match=r"\+4.0 m east and -3.0 m north"):
        warn_of_misfit(summary(checked, len(trees)), "a.csv", 10)


def round_trip(path, tmp_path):
    register = read_register(path, FRAME, HINTS)
    checked = check(register.xy, tmp_path)
    write_register(tmp_path / "register.gpkg", register, checked, summary(checked, 3), FRAME)
    return register, pyogrio.read_arrow(tmp_path / "register.gpkg", "register")[1].drop_columns("geom").to_pydict()


def test_every_row_and_column_of_a_spreadsheet_comes_back(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Nr;X;Y;Status;status_input;DBH (cm);Species;note;note\n"
        "007;20,5;20;alive;a;31,5;Tilia;=1+1;b\n008;;;felled;b;12;n/a;lost map;c\n009;80;80;alive;c;big;;;d\n"
    )
    register, table = round_trip(path, tmp_path)
    assert table["status"] == ["found", "outside", "not_seen"] and table["tree_id"] == [TREES.tree_id[0], None, None]
    assert table["Nr"] == ["007", "008", "009"] and table["X"] == [20.5, None, 80]
    assert table["Status_input_input"] == ["alive", "felled", "alive"] and table["status_input"] == ["a", "b", "c"]
    assert (table["note"], table["note_input"]) == (["=1+1", "lost map", None], ["b", "c", "d"])
    assert register.dbh == pytest.approx([31.5, 12, np.nan], nan_ok=True)
    assert register.species.tolist() == ["Tilia", "", ""]
    assert "'big'" in " ".join(register.notes) and "no position" in " ".join(register.notes)


@pytest.mark.parametrize(("column", "dbh"), [("dbh_in", 25.4), ("DBH (mm)", 1), ("dbh", np.nan)])
def test_a_diameter_counts_only_with_its_unit(column, dbh, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"x,y,{column}\n20,20,10\n")
    register = read_register(path, FRAME, HINTS)
    assert register.dbh == pytest.approx([dbh], nan_ok=True)
    assert ("no known unit" in " ".join(register.notes)) == (column == "dbh")


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.parquet", "a.shp"])
def test_vector_files_keep_their_rows_types_and_places(name, tmp_path):
    shapes = [shapely.box(18, 18, 22, 22), None, shapely.box(78, 78, 82, 82)]
    columns = {"tree_id": pd.array([1, None, 3], "Int64"), "number": [70, 80, 90]}
    table = gpd.GeoDataFrame(columns, geometry=shapes, crs=FRAME.crs).to_crs(4326)
    options = {"FID": "number"} if name == "a.gpkg" else {}
    table.to_parquet(tmp_path / name) if name == "a.parquet" else table.to_file(tmp_path / name, **options)
    register, read = round_trip(tmp_path / name, tmp_path)
    assert repr(read["tree_id_input"]) == "[1, None, 3]" and read["number"] == [70, 80, 90]
    assert read["status"] == ["found", "outside", "not_seen"]
    assert register.xy[0] == pytest.approx([20, 20], abs=0.02)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("x,y\n", "no row"), ("a,b\n1,2\n", "position columns"), ('wkt\n"LINESTRING (0 0, 1 1)"\n', "lines")],
)
def test_a_bad_register_gets_one_error(text, cause, tmp_path):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(SurveyError, match=cause):
        read_register(path, FRAME, HINTS)
