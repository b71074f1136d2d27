"""XYZ files and ASCII grids, as agencies, Windows and spreadsheets save them."""

import numpy as np
import pyproj
import pytest
from raster_scenes import CRS, DSM, GRID, SOUTH, WEST, heights_of, left_out, save, survey_of, used

from crownflow.errors import SurveyError
from crownflow.survey.lidar.points import read_points

POINTS = np.column_stack([axis.ravel() for axis in (*GRID.xy(*np.indices(GRID.shape)), DSM)])


def rows(form="{:.2f} {:.2f} {:.2f}\n", points=POINTS):
    return "".join(form.format(*point) for point in points)


def grid(gap=" "):
    header = {"ncols": 60, "nrows": 60, "xllcorner": WEST, "yllcorner": SOUTH, "cellsize": 1, "NODATA_value": -9999}
    lines = [*header.items(), *([f"{value:.2f}" for value in row] for row in DSM)]
    return "".join(gap.join(map(str, line)) + "\n" for line in lines)


def opened(tmp_path, name, content, **settings):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return survey_of(tmp_path, **({"crs": CRS} | settings))


FORMS = {
    "plain.xyz": rows(),
    "windows.XYZ": rows("{:12.2f}\t{:12.2f}\t{:8.2f}\r\n").encode("utf-16"),
    "shuffled.txt": rows(points=np.random.default_rng(0).permutation(POINTS)),
    "german.csv": (
        "Höhenmodell\n\nRechtswert;Hochwert;Höhe\n" + rows("{:.2f};{:.2f};{:.2f}\n").replace(".", ",")
    ).encode("cp1252"),
    "reordered.csv": ("id,Z (m),Northing,Easting\n" + rows('7,"{2:,.2f}","{1:,.2f}","{0:,.2f}"\n')).encode("utf-8-sig"),
    "spaced.xyz": "// X Y Z\n" + rows("{:.2f}, {:.2f}, {:.2f}, 255\n"),
    "points.asc": rows(),
    "grid.txt": grid().replace("\n", "\r\n"),
    "commas.asc": grid().replace(".", ","),
    "marked.asc": grid().encode("utf-8-sig"),
    "unicode.asc": grid("\t").encode("utf-16"),
    "excel.csv": grid(";").replace(".", ","),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_heights(tmp_path, name):
    np.testing.assert_allclose(heights_of(opened(tmp_path, f"dsm/{name}", FORMS[name]), "dsm"), DSM, atol=0.006)
    assert [path.name for path in (tmp_path / "dsm").iterdir()] == [name]


def test_missing_cells_are_no_data_and_a_prj_gives_the_crs(tmp_path):
    there = np.indices(GRID.shape)[1] % 7 != 3
    (tmp_path / "dsm.prj").write_text(pyproj.CRS(CRS).to_wkt("WKT1_ESRI"))
    survey = opened(tmp_path, "dsm.xyz", rows(points=POINTS[there.ravel()]), crs=None)
    np.testing.assert_allclose(heights_of(survey, "dsm"), np.where(there, DSM, np.nan), atol=0.006)


def test_scattered_points_are_a_cloud_and_no_grid(tmp_path):
    points = (POINTS + np.random.default_rng(0).uniform(-0.5, 0.5, POINTS.shape)).round(2)
    survey = opened(tmp_path, "a.xyz", rows(points=points))
    (read,) = read_points(survey.of("lidar")[0], survey.frame)
    np.testing.assert_allclose(np.column_stack([read.x, read.y, read.z]), points, atol=1e-3, rtol=0)
    with pytest.raises(SurveyError, match=r"a\.xyz: .*no regular grid.*lidar/"):
        opened(tmp_path, "dsm/a.xyz", rows(points=points))


def test_a_bad_row_is_named(tmp_path):
    with pytest.raises(SurveyError, match=r"a\.xyz: .*'4OO' is no number"):
        opened(tmp_path, "dsm/a.xyz", rows() + "400000.5 5800000.5 4OO\n")


def test_a_height_without_a_place_is_not_dropped_in_silence(tmp_path):
    with pytest.raises(SurveyError, match=r"a\.csv: .*height 123.5 lacks its x or y"):
        opened(tmp_path, "dsm/a.csv", rows("{:.2f};{:.2f};{:.2f}\n") + "400000.5;;123.5\n")


def test_other_text_is_left_alone(tmp_path):
    save(tmp_path / "dsm/a.tif", DSM)
    (tmp_path / "dsm/readme.txt").write_text("Flown in 2021.\nSee the licence.")
    (tmp_path / "dsm/control.csv").write_text("1.37,5.11,3\n8.02,9.75,4\n2.93,7.2,5\n2.94,7.21,5\n")
    survey = opened(tmp_path, "dsm/a.xyz", rows())
    assert used(survey) == {"a.tif": "dsm"} and left_out(survey) == {"a.xyz": False, "control.csv": False}
