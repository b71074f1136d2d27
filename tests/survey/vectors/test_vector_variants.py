"""The demo's footprints and trees, saved as other programs save them, against the clean files."""

import os
import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely

from crownflow.errors import CrownflowError, SurveyError
from crownflow.evaluation.run import evaluate_files
from crownflow.evaluation.settings import Evaluation
from crownflow.evaluation.tables import TreeMap
from crownflow.geometry.grid import Bounds
from crownflow.learning.label_files import read_labels
from crownflow.plan.start import make_plan
from crownflow.plan.user_files import checked
from crownflow.postprocess.species.labels import read_known_trees
from crownflow.survey.frame import Frame
from crownflow.survey.header_cache import stamp
from crownflow.survey.source import Hints
from crownflow.survey.vectors.annotations import read_annotations
from crownflow.survey.vectors.reading import read_features
from crownflow.survey.vectors.spreadsheets import numbers

NAMES = ["Érable à sucre", "Tilia ‘Greenspire’", "Götterbaum; alt, hohl", "NA"]


@pytest.fixture(scope="module")
def trees(small_demo):
    table = pyogrio.read_dataframe(small_demo / "reference.gpkg", layer="trees")[["height_m", "geometry"]]
    return table.assign(species=np.resize(NAMES, len(table)))


@pytest.fixture(scope="module")
def frame(trees):
    return Frame(trees.crs.to_string())


@pytest.fixture
def planned(small_demo, tmp_path):
    values = {"data": small_demo, "results": tmp_path / "out", "detector": "maxima", "filter": "off"}
    return lambda **more: make_plan(values | more)


def shapefile(table, path, *, without=(), encoding="utf-8"):
    table.to_file(path := path.with_suffix(".shp"), encoding=encoding)
    for suffix in without:
        path.with_suffix(suffix).unlink()
    return path


def zipped(table, path, folder=""):
    parts = sorted(shapefile(table, path).parent.glob(f"{path.stem}.*"))
    with zipfile.ZipFile(path.with_suffix(".ZIP"), "w") as archive:
        for part in parts:
            archive.write(part, folder + part.name)
            archive.writestr(f"__MACOSX/{folder}._{part.name}", "resource fork")
            part.unlink()
    return path.with_suffix(".ZIP")


def upper_case(table, path):
    for part in list(shapefile(table, path).parent.iterdir()):
        part.rename(part.with_suffix(part.suffix.upper()))
    return path.with_suffix(".SHP")


def saved(table, path, suffix):
    (table.to_parquet if suffix == ".parquet" else table.to_file)(path.with_suffix(suffix))
    return path.with_suffix(suffix)


def untidy(table, path):
    """Multipart and 3D, with a missing and an empty geometry."""
    shapes = [shapely.force_3d(shapely.multipolygons(shapely.get_parts(shape)), 30) for shape in table.geometry]
    empty = gpd.GeoDataFrame(geometry=[None, shapely.MultiPolygon()], crs=table.crs)
    return saved(pd.concat([empty, table.set_geometry(shapes, crs=table.crs)], ignore_index=True), path, ".gpkg")


FORMS = {
    "shapefile": shapefile,
    "no prj": lambda table, path: shapefile(table, path, without=[".prj"]),
    "utf-8 without cpg": lambda table, path: shapefile(table, path, without=[".cpg"]),
    "cp1252": lambda table, path: shapefile(table, path, encoding="cp1252"),
    "cp1252 without cpg": lambda table, path: shapefile(table, path, encoding="cp1252", without=[".cpg"]),
    "upper case": upper_case,
    "zip": zipped,
    "zip with a folder": lambda table, path: zipped(table, path, "export/"),
    "geojson": lambda table, path: saved(table.to_crs(4326), path, ".geojson"),
    "gml": lambda table, path: (saved(table, path, ".gml"), path.with_suffix(".xsd").unlink())[0],
    "geoparquet": lambda table, path: saved(table.to_crs(3857), path, ".parquet"),
    "untidy": untidy,
}


def written(form, table, tmp_path, name):
    """In a folder whose name pyogrio would take for a URL."""
    (tmp_path / "plain").mkdir()
    file = FORMS[form](table, tmp_path / "plain" / name)
    return (tmp_path / "plain").rename(tmp_path / "new! [é] {a};b") / file.name


@pytest.mark.filterwarnings("ignore:GFS file saving")
@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_trees(form, trees, frame, tmp_path):
    path = written(form, trees, tmp_path, "trees")
    before = sorted(path.parent.iterdir())
    read = read_annotations(path, frame)
    assert read.trees.species.tolist() == trees.species.tolist()
    assert shapely.hausdorff_distance(read.trees.geometry.to_numpy(), trees.geometry.to_numpy()).max() < 0.001
    assert not read.trees.has_z.any()
    assumed = {"no prj": "states no CRS", "cp1252 without cpg": "Windows-1252", "untidy": "left out 2 of"}
    assert [assumed[form] in warning for warning in read.warnings] == [True] * (form in assumed)
    assert sorted(path.parent.iterdir()) == before


@pytest.mark.parametrize("form", ["no prj", "upper case", "zip with a folder", "geojson", "geoparquet", "untidy"])
def test_every_format_gives_the_same_footprints(form, small_demo, planned, tmp_path):
    clean = pyogrio.read_dataframe(small_demo / "buildings.gpkg")
    survey = planned(inputs={"buildings": str(written(form, clean, tmp_path, "buildings").parent)}).survey
    (source,) = survey.of("buildings")
    read = read_features(source, source.bounds, survey.frame)
    assert read.union_all().symmetric_difference(clean.union_all()).area < 0.01
    assert read_features(source, Bounds(*(np.array(source.bounds) + 5000)), survey.frame).empty


def test_layers_are_chosen_by_name_and_a_bow_tie_keeps_both_halves(frame, tmp_path):
    path = tmp_path / "city.gpkg"
    table = gpd.GeoDataFrame(geometry=[shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)])], crs=frame.crs)
    for layer in ("parks", "benches"):
        table.translate(9, 9).to_file(path, layer=layer)
    with pytest.raises(SurveyError, match="parks, benches"):
        read_annotations(path, frame)
    table.to_file(path, layer="Trees")
    (shape,) = read_annotations(path, frame).trees.geometry
    assert (shape.is_valid, shape.area, shape.bounds) == (True, 8, (0, 0, 4, 4))


def test_zipped_shapefiles_are_layers(trees, frame, tmp_path):
    (tmp_path / "in").mkdir()
    shapefile(trees, tmp_path / "in" / "trees")
    shapefile(trees[:2], tmp_path / "in" / "plots")
    read = read_annotations(shutil.make_archive(tmp_path / "both", "zip", tmp_path / "in"), frame)
    assert (len(read.trees), len(read.plots)) == (len(trees), 2)


def test_a_changed_sidecar_changes_the_stamp(trees, tmp_path):
    path = shapefile(trees, tmp_path / "trees")
    before = stamp(path)
    os.utime(path.with_suffix(".dbf"), (1, 1))
    assert stamp(path) != before


def inventory(trees, names=("x", "y"), crs=None):
    points = trees.centroid.to_crs(crs or trees.crs)
    return pd.DataFrame({names[0]: points.x, names[1]: points.y, "species": trees.species, "height_m": trees.height_m})


def with_title(text):
    header, *rows = text.splitlines()
    return "\r\n".join(["sep=;", "Street trees, 2024;;;", "", header, ";;;", *rows[:3], "", *rows[3:], ";;;", ""])


GERMAN = {"sep": ";", "decimal": ",", "index": False}
SHEETS = {
    "plain": lambda t: inventory(t).to_csv(index=False).encode(),
    "semicolons": lambda t: inventory(t, ("Rechtswert", "Hochwert")).to_csv(**GERMAN).encode("utf-8-sig"),
    "quoted commas": lambda t: inventory(t, ("POINT_X", "POINT_Y")).to_csv(decimal=",", index=False).encode(),
    "utf-16": lambda t: inventory(t, ("Easting (m)", " NORTHING ")).to_csv(sep="\t", index=False).encode("utf-16"),
    "unmarked utf-16": lambda t: inventory(t).to_csv().encode("utf-16-be"),
    "cp1252": lambda t: inventory(t).to_csv(**GERMAN).encode("cp1252"),
    "title": lambda t: with_title(inventory(t).to_csv(**GERMAN)).encode(),
    "lat first": lambda t: inventory(t, ("Lon", "LAT"), 4326).iloc[:, ::-1].to_csv(**GERMAN).encode(),
    "degrees as x": lambda t: inventory(t, ("X", "Y"), 4326).to_csv(lineterminator="\r").encode(),
    "thousands": lambda t: inventory(t).to_csv(index=False, float_format="{:,.4f}".format).encode(),
    "wkt": lambda t: t.set_geometry(t.centroid).to_wkt().to_csv(index=False).encode(),
}


@pytest.mark.parametrize("form", SHEETS)
def test_every_spreadsheet_gives_the_same_trees(form, trees, frame, tmp_path):
    (path := tmp_path / "trees.CSV").write_bytes(SHEETS[form](trees))
    read = read_annotations(path, frame)
    assert shapely.distance(read.trees.geometry.to_numpy(), trees.centroid.to_numpy()).max() < 0.001
    assert read.trees.species.tolist() == trees.species.tolist()
    assert read.trees.height_m.tolist() == pytest.approx(trees.height_m.tolist())
    assert ("Windows-1252" in " ".join(read.warnings)) == (form == "cp1252")
    assert ("states no CRS" in " ".join(read.warnings)) == (form != "lat first")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["52,512", "13,405"], [52.512, 13.405]),
        (["385.123", "5.812.345"], [385_123, 5_812_345]),
        (["1.234", "12,5", "1.234,5"], [1234, 12.5, 1234.5]),
        (["1,234", "0.125"], [1234, 0.125]),
        (["5 812 345,5", "2'600'000.25", "−3", "1e3"], [5_812_345.5, 2_600_000.25, -3, 1000]),
        (["1.2.3", "inf", "12 m"], [np.nan] * 3),
    ],
)
def test_numbers_as_they_are_typed(cells, values):
    assert numbers(pd.Series(cells, dtype="string")).tolist() == pytest.approx(values, nan_ok=True)


def test_codes_stay_text_and_rows_without_a_position_are_counted(frame, tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y,species\n500,600,007\n,,12\n0,0,13\n510,n/a,14\n520,600,7\n")
    known = read_known_trees(path, frame, "species")
    assert known.species.tolist() == ["007", "7"]
    assert "left out 3 of 5" in known.warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "a,b\n1,2\n", "no row names the position columns"),
        ("a.csv", "", "no row names"),
        ("a.csv", "x,y\n", "no trees"),
        ("a.csv", "title\nx,y\n500,600\n500,5,600,5\n", "line 4: it has 4 cells"),
        ("a.csv", "lon;lat\n\n13°24';52\n", "line 3: `lon` cannot be"),
        ("a.csv", "lon,lat\n385000,5812000\n", "longitude and latitude, but"),
        ("a.csv", "x,X,y\n1,2,3\n", "two columns"),
        ("a.csv", 'x,y,name\n500,600,"oak\n510,600,ash\n', "quote"),
        ("a.csv", "x,y\n500,600\n", "does not overlap the survey"),
        ("a.csv", "image_path,xmin,ymin,xmax,ymax\nno.tif,1,1,9,9\n", "`no.tif` is neither"),
        ("a.csv", "image_path,xmin,ymin,xmax,ymax\ndemo.tif,1,1,9000,9\n", "top left corner"),
        ("a.csv", "image_path,xmin,ymin,xmax,ymax\ndemo.tif,.1,.1,.2,.3\n", "top left corner"),
        ("a.xml", "<annotation><filename>demo.tif", "Pascal VOC"),
        (
            "a.xml",
            "<annotation><filename>demo.tif</filename><size><width>9</width><height>9</height></size></annotation>",
            "drawn on 9 × 9",
        ),
        *((f"a{suffix}", "damaged", "cannot read") for suffix in (".gpkg", ".zip", ".parquet", ".shp")),
    ],
)
def test_a_bad_reference_is_refused_by_the_plan(name, text, cause, planned, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(SurveyError, match=f"{name}.*{cause}"):
        planned(reference=tmp_path / name)


def test_units_totals_and_mixed_encodings_change_no_tree(frame, tmp_path):
    text = "id;x;y;species;Height (m)\n;;;;m\n1;500;600;E\u0301rable;12,5 m\n".encode()
    (path := tmp_path / "a.csv").write_bytes(text + "2;510;600;Érable;8\nTotal:;1010;1200;;20,5\n".encode("cp1252"))
    read = read_annotations(path, frame)
    assert read.trees.species.tolist() == ["Érable"] * 2
    assert TreeMap.from_table(read.trees).height.tolist() == [12.5, 8]
    assert any("line 5 was taken for a total" in warning for warning in read.warnings)


def test_a_stray_reference_tree_is_counted(trees, planned, tmp_path):
    (path := tmp_path / "a.csv").write_text(inventory(trees).to_csv(index=False) + "500,600,oak,5\n", "utf-8")
    assert f"a.csv: 1 of its {len(trees) + 1} trees lie outside the survey." in planned(reference=path).warnings


def test_the_crs_setting_serves_a_reference_that_is_not_in_the_surveys(trees, frame, planned, tmp_path):
    inventory(trees, crs=3035).to_csv(path := tmp_path / "a.csv")
    plan = planned(reference=path, crs="EPSG:3035")
    assert "a.csv states no CRS, so it is taken to be in EPSG:3035." in plan.warnings
    as_a_job = read_annotations(path, frame, Hints(**checked(plan, path).hints))
    assert shapely.distance(as_a_job.trees.geometry.to_numpy(), trees.centroid.to_numpy()).max() < 0.01
    inventory(trees).to_csv(path)
    assert any(frame.crs in warning for warning in planned(reference=path, crs="EPSG:3035").warnings)
    with pytest.raises(CrownflowError, match="needs crowns"):
        planned(reference=path, evaluation={"match": "iou"})


@pytest.fixture(scope="module")
def pixel_boxes(small_demo, trees):
    with rasterio.open(small_demo / "imagery" / "demo.tif") as image:
        left, top, pixel = image.bounds.left, image.bounds.top, image.res[0]
    west, south, east, north = trees.bounds.to_numpy().T
    return pd.DataFrame({"xmin": west - left, "ymin": top - north, "xmax": east - left, "ymax": top - south}) / pixel


def voc(image, boxes):
    edges = ("".join(f"<{edge}>{value}</{edge}>" for edge, value in box.items()) for box in boxes.to_dict("records"))
    objects = "".join(f"<object><name>Tree</name><bndbox>{box}</bndbox></object>" for box in edges)
    return f"<annotation><filename>{image}</filename>{objects}</annotation>"


@pytest.mark.parametrize("name", ["boxes.csv", "boxes.xml"])
def test_boxes_in_pixels_land_on_the_crowns(name, pixel_boxes, small_demo, trees, frame, planned, tmp_path):
    as_csv = pixel_boxes.assign(image_path=r"C:\labels\demo.tif", label="Tree").to_csv(index=False)
    (path := tmp_path / name).write_text(as_csv if name.endswith("csv") else voc("demo.tif", pixel_boxes))
    plan = planned(reference=path, labels=path)
    assert shapely.bounds(plan.models.labels.shapes) == pytest.approx(trees.bounds.to_numpy(), abs=0.001, rel=0)
    assert shapely.area(plan.models.labels.plots) == pytest.approx([80 * 80])
    assert any("counts as a plot" in warning for warning in plan.warnings)
    options = {"settings": Evaluation(bootstrap=0), "match_distance": 6, "seed": 0}
    assert (
        evaluate_files(small_demo / "reference.gpkg", path, hints=Hints(**checked(plan, path).hints), **options)["f1"]
        == 1
    )


def test_images_beside_the_labels_are_plots_even_without_trees(pixel_boxes, small_demo, frame, planned, tmp_path):
    (folder := tmp_path / "survey" / "reference").mkdir(parents=True)
    (folder.parent / "lidar").symlink_to(small_demo / "lidar")
    for name, boxes in {"a": pixel_boxes[:3], "b": pixel_boxes[:0]}.items():
        shutil.copy(small_demo / "imagery" / "demo.tif", folder / f"{name}.tif")
        (folder / f"{name}.tif.aux.xml").write_text("<PAMDataset/>")
        (folder / f"{name}.xml").write_text(voc(f"{name}.tif", boxes))
    (table := folder / "both.csv").write_text("image_path,xmin,ymin,xmax,ymax\na.tif,1,1,9,9\nb.tif,0,0,0,0\n")
    assert [len(rows) for rows in read_annotations(table).plot_members()] == [1, 0]
    assert len(read_labels(table, frame).plots) == 2
    table.unlink()
    assert planned(data=folder.parent).reference == folder
    assert [len(rows) for rows in read_annotations(folder).plot_members()] == [3, 0]
