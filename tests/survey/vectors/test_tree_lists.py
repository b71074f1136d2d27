"""Workbooks, GPX, and the columns that give a tree's size."""

import datetime

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely

from crownflow import score
from crownflow.config.loading import load_config
from crownflow.errors import SurveyError
from crownflow.survey.finding.listing import named_in
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import read_annotations
from crownflow.survey.vectors.tree_lists import crown_diameters, tree_heights

FRAME = Frame("EPSG:32633")
XY = np.array([[400_001.125, 5_800_002.5], [400_020.0, 5_800_030.25], [400_040.5, 5_800_001.0]])
HEIGHTS = [6.5, 12.0, 21.25]
TREES = gpd.GeoDataFrame({"height_m": HEIGHTS}, geometry=shapely.points(XY), crs=FRAME.crs)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_as_people_keep_it(tmp_path):
    rows = [[None, "Baumkataster 2024"], [], [None, "Nr", "Easting (m)", "Northing (m)", "Height", "Art", "Seen"]]
    rows += [[None, f"00{i}", *xy, HEIGHTS[i], "Érable", datetime.date(2024, 5, 1)] for i, xy in enumerate(XY.tolist())]
    rows[4][2] = "400020,0"  # a number that was pasted as text
    path = workbook(
        tmp_path / "Reference.XLSX", notes=[["Read me"]], survey=[*rows, [], [None, "Total", None, None, 3]]
    )
    assert named_in(tmp_path, "reference") == [path]
    trees = read_annotations(path, FRAME).trees
    np.testing.assert_array_equal(shapely.get_coordinates(trees.geometry), XY)
    assert trees["Height"].tolist() == HEIGHTS
    assert trees.iloc[1][["Nr", "Art", "Seen"]].tolist() == ["001", "Érable", "2024-05-01"]


def test_a_second_sheet_of_trees_is_not_dropped_in_silence(tmp_path):
    first, second = [["x", "y"], XY[0].tolist()], [["x", "y"], *XY.tolist()]
    read = read_annotations(workbook(tmp_path / "a.xlsx", north=first, south=second), FRAME)
    assert len(read.trees) == 1 and "`south` has positions too" in read.warnings[0]
    assert len(read_annotations(workbook(tmp_path / "a.xlsx", plots=first, Trees=second), FRAME).trees) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_gpx_waypoints(tmp_path, encoding):
    table = TREES.assign(name="Érable", ele=412.5).to_crs(4326)
    table.to_file(path := tmp_path / "a.gpx", layer="waypoints", dataset_options={"GPX_USE_EXTENSIONS": "YES"})
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    trees = read_annotations(path, FRAME).trees
    np.testing.assert_allclose(shapely.get_coordinates(trees.geometry), XY, atol=0.01, rtol=0)
    assert trees["name"].tolist() == ["Érable"] * 3 and tree_heights(trees)[0].tolist() == HEIGHTS
    assert np.isnan(tree_heights(trees.drop(columns="height_m"))[0]).all()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.gpx", '<gpx><trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk></gpx>', "no waypoints"),
        ("a.gpx", '<gpx><wpt lat="1"/></gpx>', "as GPX"),
        ("a.xlsx", "x,y\n1,2", "as an Excel workbook"),
    ],
)
def test_bad_lists_are_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(SurveyError, match=f"{name}.*{cause}"):
        read_annotations(tmp_path / name, FRAME)


@pytest.mark.parametrize(
    "columns",
    [
        {"height_ft": np.divide(HEIGHTS, 0.3048)},
        {"Height (ft)": np.divide(HEIGHTS, 0.3048), "Z": [412, 413, 414]},
        {"TreeHeight_cm": np.multiply(HEIGHTS, 100)},
        {"Height in feet": np.divide(HEIGHTS, 0.3048), "height_m": [None] * 3},
        {"height": [f"{height / 0.3048} ft" for height in HEIGHTS]},
        {"height": [1, 2, 3], "height_m": HEIGHTS},
        {"treeID": [1, 2, 3], "Z": HEIGHTS},
    ],
)
def test_heights_come_in_metres(columns):
    heights, note = tree_heights(pd.DataFrame(columns))
    assert heights == pytest.approx(HEIGHTS) and note is None


def test_crown_diameters_come_in_metres():
    assert crown_diameters(pd.DataFrame({"Crown diameter [ft]": [10, 0]})) == pytest.approx(
        [3.048, np.nan], nan_ok=True
    )


@pytest.mark.parametrize(
    ("z", "used"), [([412, 440, 800], False), ([34, 35, 38], False), ([-1, 0.5, 2], False), (HEIGHTS, True)]
)
def test_z_is_never_taken_for_heights_in_silence(z, used):
    metrics = score(TREES, TREES.drop(columns="height_m").assign(Z=z), bootstrap=0)
    assert bool((metrics["errors"]["height_m"] or {}).get("count")) == used
    assert any("In the reference, the column Z" in warning for warning in metrics["warnings"])


def test_a_detector_may_be_named_in_capitals():
    config = load_config({"detector": "MAXIMA", "detectors": "Dome, MAXIMA"})
    assert (config.detector, config.detectors) == ("maxima", ["dome", "maxima"])
