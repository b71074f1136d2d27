import csv
import json
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

from crownflow.cli import main
from crownflow.files import write_json
from crownflow.inventory.exports import stream
from crownflow.inventory.table import Trees
from crownflow.inventory.writing import write_inventory
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import read_annotations

SPECIES = ['=HYPERLINK("x")', "+1", "-2+3", "@SUM(A1)", 'Érable, "rouge"', "oak;=1+1", ""]
FEET = Frame("EPSG:2263", 1200 / 3937)


def results_of(folder, frame, x, y):
    folder.mkdir()
    one = np.ones(len(x))
    trees = Trees.discs(x, y, 4 * one, 12.5 * one, one).with_columns(species=np.array(SPECIES)[: len(x)])
    trees.save(folder / "part.npz")
    write_inventory([folder / "part.npz"], frame, "maxima", folder / "trees.gpkg", folder / "trees.parquet")
    return gpd.read_parquet(folder / "trees.parquet")


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(stream, "BATCH_ROWS", 3)


@pytest.fixture
def in_feet(tmp_path):
    return results_of(tmp_path / "out", FEET, 300_000 + 10.0 * np.arange(7), np.full(7, 60_000.0))


def export(tmp_path, name, *flags):
    assert main(["export", str(tmp_path / "out"), str(tmp_path / name), *map(str, flags)]) == 0
    return tmp_path / name


def test_csv_holds_every_tree_and_no_formula(in_feet, tmp_path):
    path = export(tmp_path, "trees.csv")
    table = pd.read_csv(path)
    assert table.tree_id.tolist() == in_feet.tree_id.tolist()
    assert table[["x", "y"]].to_numpy() == pytest.approx(in_feet.get_coordinates().to_numpy(), abs=0.001, rel=0)
    assert table.longitude.tolist() == pytest.approx(in_feet.to_crs(4326).geometry.x.tolist(), abs=1e-8, rel=0)
    for delimiter in ",;":
        cells = [cell for row in csv.reader(path.read_text("utf-8").splitlines(), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@")) and not cell.startswith(("-73.", "-74."))]
    assert read_annotations(path, FEET).trees.species.fillna("").tolist() == SPECIES


@pytest.mark.parametrize(("flags", "column"), [([], "geometry"), (["--crowns"], "crown")])
def test_geojson_is_in_degrees(flags, column, in_feet, tmp_path):
    read = gpd.read_file(export(tmp_path, "trees.geojson", *flags))
    assert read.crs == "EPSG:4326"
    assert read.to_crs(FEET.crs).hausdorff_distance(in_feet[column]).max() < 0.01
    assert read.species.fillna("").tolist() == SPECIES
    assert not flags or read.exterior.is_ccw.all()


def test_no_trees_give_valid_files(tmp_path):
    results_of(tmp_path / "out", FEET, np.empty(0), np.empty(0))
    assert json.loads(export(tmp_path, "a.geojson").read_text())["features"] == []
    assert pd.read_csv(export(tmp_path, "a.csv")).empty


def test_deepforest_boxes_are_pixels_and_can_be_read_back(small_demo, tmp_path):
    (imagery := tmp_path / "survey" / "imagery").mkdir(parents=True)
    with rasterio.open(shutil.copy(small_demo / "imagery" / "demo.tif", imagery / "=a.tif")) as image:
        frame, left, top, pixel = Frame(image.crs.to_string()), image.bounds.left, image.bounds.top, image.res[0]
    trees = results_of(tmp_path / "out", frame, left + np.array([0.5, 20, 40, 60, 500]), np.full(5, top - 30))
    write_json(tmp_path / "out" / "work" / "settings" / "a.json", {"data": str(imagery.parent)})
    table = pd.read_csv(path := export(tmp_path, "boxes.csv", "--format", "deepforest"))
    radius = trees.crown_diameter_m[0] / 2
    assert table.tree_id.tolist() == trees.tree_id.tolist()[:4]
    assert set(zip(table.image_path, table.label)) == {("./=a.tif", "Tree")}
    assert table.xmin[0] == 0
    expected = np.array([20 - radius, 30 - radius, 20 + radius, 30 + radius])
    assert table.iloc[1, 1:5].to_numpy(float) * pixel == pytest.approx(expected, abs=0.1)
    back = read_annotations(shutil.copy(path, imagery)).trees.geometry.to_numpy()
    assert shapely.bounds(back[1:]) == pytest.approx(trees.crown.bounds.to_numpy()[1:4], abs=0.01, rel=0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nowhere", "a.csv"], "finished run"),
        (["cut", "a.csv"], "damaged"),
        (["out", "a.xlsx"], "end the name in .csv or .geojson"),
        (["out", "out/trees.gpkg", "--format", "csv"], "end the name in .csv"),
        (["out", "a.csv", "--crowns"], "only GeoJSON"),
        (["out", "a.csv", "--format", "deepforest"], "--survey"),
        (["out", "survey/a.csv", "--survey", "survey"], "only read"),
        (["out", "out/trees.gpkg/a.csv"], "cannot write"),
    ],
)
def test_refusals(arguments, cause, in_feet, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut").mkdir()
    (tmp_path / "cut" / "trees.parquet").write_bytes((tmp_path / "out" / "trees.parquet").read_bytes()[:900])
    assert main(["export", *arguments]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.csv"))
