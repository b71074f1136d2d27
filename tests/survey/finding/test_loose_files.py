"""Every file with geodata is used or named, wherever it lies."""

import zipfile

import numpy as np
import pytest
from lidar_variants import cloud, write
from raster_scenes import CHM, DSM, DTM, PHOTO, RGB, SOUTH, WEST, colours_of, left_out, save, survey_of, used

from crownflow.cli import main
from crownflow.errors import SurveyError

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
NDVI = (CHM / 30 - 0.1).astype(np.float32)


def save_cloud(path):
    points = cloud()[::3]
    points["x"] += WEST - points["x"].min()
    points["y"] += SOUTH - points["y"].min()
    write(path, points)


def make(folder, files):
    for name, values in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith((".laz", ".las")):
            save_cloud(folder / name)
        elif isinstance(values, str):
            (folder / name).write_text(values)
        else:
            save(folder / name, values, placed=not name.lower().endswith((".jpg", ".png")))
    return folder


def check(folder, wanted, files):
    """Nothing is passed over, and nothing is cause for a warning."""
    survey = survey_of(make(folder, files))
    assert used(survey) == wanted
    assert left_out(survey) == {name.split("/")[-1]: False for name in files if name.split("/")[-1] not in wanted}
    assert not [decision for decision in survey.decisions if decision.doubtful]


def test_opendronemap(tmp_path):
    files = {
        "odm_georeferencing/odm_georeferenced_model.laz": None,
        "odm_georeferencing/odm_georeferenced_model.copc.laz": None,
        "odm_georeferencing/odm_georeferenced_model.bounds.geojson": "{}",
        "entwine_pointcloud/ept-data/0-0-0-0.laz": None,
        "odm_filterpoints/point_cloud.ply": "ply",
        "odm_dem/dsm.tif": DSM,
        "odm_dem/dtm.tif": DTM,
        "odm_dem/dtm.original.tif": DTM,
        "odm_orthophoto/odm_orthophoto.tif": RGB,
        "odm_orthophoto/odm_orthophoto.original.tif": RGB,
        "odm_orthophoto/odm_orthophoto.mbtiles": "",
        "odm_georeferencing/mesh.ply": "ply",
        "images/DJI_0001.JPG": RGB,
    }
    check(tmp_path, {"odm_georeferenced_model.laz": "lidar", "dtm.tif": "dtm", "odm_orthophoto.tif": "imagery"}, files)


def test_pix4d(tmp_path):
    files = {
        "1_initial/project_data/Red_Oak_dsm_preview.tif": DSM,
        "3_dsm_ortho/1_dsm/Red_Oak_dsm.tif": DSM,
        "3_dsm_ortho/1_dsm/tiles/Red_Oak_dsm_1_1.tif": DSM,
        "3_dsm_ortho/1_dsm/Red_Oak_dsm_100cm.xyz": "1 2 3\n" * 500,
        "3_dsm_ortho/extras/dtm/Red_Oak_dtm.tif": DTM,
        "3_dsm_ortho/2_mosaic/Red_Oak_transparent_mosaic_group1.tif": RGB,
        "3_dsm_ortho/2_mosaic/tiles/Red_Oak_transparent_mosaic_group1_1_1.tif": RGB,
        "4_index/indices/ndvi/Red_Oak_index_ndvi.tif": NDVI,
    }
    wanted = {"Red_Oak_dsm.tif": "dsm", "Red_Oak_dtm.tif": "dtm", "Red_Oak_transparent_mosaic_group1.tif": "imagery"}
    check(tmp_path, wanted, files)


def test_metashape_calls_a_surface_a_dem(tmp_path):
    make(tmp_path, {"export/DEM.tif": DSM, "export/DEM_ground.tif": DTM, "export/Orthomosaic.tif": RGB})
    make(tmp_path, {"site.files/0/0/elevation/tile-0-0.tif": DSM})
    survey = survey_of(tmp_path)
    assert used(survey) == {"DEM.tif": "dsm", "DEM_ground.tif": "dtm", "Orthomosaic.tif": "imagery"}
    assert sum("Read as dsm" in note or "Read as dtm" in note for note in survey.notes) == 2


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({"a.tif": CHM}, ["chm"]),
        ({"a.tif": DSM}, ["dsm"]),
        ({"a1.tif": DTM, "a2.tif": DSM}, ["dtm", "dsm"]),
        ({"a.tif": DSM - 370, "b.tif": DTM - 370}, ["dsm", "dtm"]),
        ({"a.tif": DTM, "site_dsm.tif": DSM}, ["dtm", "dsm"]),
    ],
)
def test_heights_without_a_name_are_guessed_aloud(tmp_path, files, wanted):
    survey = survey_of(make(tmp_path, files))
    assert used(survey) == dict(zip(files, wanted))
    assert any("If that is wrong" in note for note in survey.notes)


def test_a_tile_of_bare_ground_goes_with_its_neighbours(tmp_path):
    save(tmp_path / "t_1.tif", DSM), save(tmp_path / "t_2.tif", DTM, east=60)
    assert used(survey_of(tmp_path)) == {"t_1.tif": "dsm", "t_2.tif": "dsm"}


@pytest.mark.parametrize("values", [CHM + 20, DTM, (CHM * 100).astype(np.int16)], ids=["lowland", "terrain", "cm"])
def test_heights_that_could_be_several_things_are_not_guessed(tmp_path, values):
    save(tmp_path / "a.tif", values)
    with pytest.raises(SurveyError, match=r"a\.tif: Not used: neither its name nor its values"):
        survey_of(tmp_path)
    save(tmp_path / "ortho.tif", RGB)
    assert left_out(survey_of(tmp_path)) == {"a.tif": True}


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("ortho.tif", RGB, "imagery"),
        ("nDOM50_2021.tif", CHM + 5, "chm"),
        ("dsm/a.tif", DSM - 370, "dsm"),
        ("a.laz", None, "lidar"),
    ],
)
def test_one_file_as_the_survey(tmp_path, name, values, kind):
    assert list(used(survey_of(make(tmp_path, {name: values}) / name)).values()) == [kind]


def test_a_zip_as_the_survey(tmp_path):
    make(tmp_path / "in", {"site/lidar/a.laz": None, "site/imagery/b.tif": RGB})
    with zipfile.ZipFile(tmp_path / "site.zip", "w") as archive:
        for path in (tmp_path / "in").rglob("*.*"):
            archive.write(path, path.relative_to(tmp_path / "in"))
    assert used(survey_of(tmp_path / "site.zip")) == {"a.laz": "lidar", "b.tif": "imagery"}


def test_loose_files_fill_only_the_layers_that_are_missing(tmp_path):
    files = {
        "lidar/a.laz": None,
        "photos/b.tif": RGB,
        "photos/b_cir.tif": PHOTO[[3, 0, 2]],
        "mask.tif": np.uint8(CHM > 0),
    }
    files |= {"lidar/hillshade.tif": RGB[0], "lidar.old/c.laz": None, "2019/chm/d.tif": CHM, "stems.csv": "x,y"}
    check(tmp_path, {"a.laz": "lidar", "b.tif": "imagery"}, files)
    assert "stems.csv" not in left_out(survey_of(tmp_path, labels=str(tmp_path / "stems.csv")))


def test_what_may_be_missed_is_a_warning(tmp_path):
    make(
        tmp_path, {"lidar/a.laz": None, "imagery/a.tif": RGB, "late/b.laz": None, "imagery/c.ecw": "", "d.tif": "torn"}
    )
    save(tmp_path / "east.tif", RGB, east=500), save(tmp_path / "same.tif", RGB)
    warnings = " ".join(survey_of(tmp_path).notes)
    assert all(name in warnings for name in ("b.laz", "c.ecw", "d.tif", "east.tif")) and "same.tif" not in warnings


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"lidar/a.laz": None, "overview.tif": RGB}, "overview.tif: Read as imagery"),
        ({"2019.tif": RGB, "2024.tif": RGB}, "cover the same ground"),
        ({"2019/lidar/a.laz": None, "2024/lidar/a.laz": None}, "read as one"),
        ({"dsm/site_dsm.tif": DSM, "dsm/site_dtm.tif": DTM}, "its name suggests dtm"),
    ],
)
def test_files_that_compete_are_a_warning(tmp_path, files, warning):
    assert warning in " ".join(survey_of(make(tmp_path, files)).notes)


@pytest.mark.parametrize("folder", ["imagery", "4_index/reflectance"])
@pytest.mark.parametrize(
    ("names", "bands"),
    [
        (["Green_Park_red", "Green_Park_green", "Green_Park_blue", "Green_Park_nir", "Green_Park_red edge"], None),
        (["R_07", "G_07", "B_07", "NIR_07", "RE_07"], None),
        (["site_B3", "site_B2", "site_B1", "site_B5", "site_B4"], "blue,green,red,skip,nir"),
    ],
)
def test_one_file_a_band(tmp_path, folder, names, bands):
    for name, band in zip(names, [*PHOTO, PHOTO[3] // 2]):
        save(tmp_path / folder / f"{name}.tif", band / np.float32(255))
    np.testing.assert_allclose(colours_of(survey_of(tmp_path, bands=bands)), PHOTO / 255, atol=1e-6)


def test_numbered_tiles_are_no_bands(tmp_path):
    for number in (1, 2, 3):
        save(tmp_path / f"imagery/tile_{number}.tif", RGB[0], east=60 * number)
    assert len(survey_of(tmp_path).sources) == 3


def test_inspect_shows_each_decision(tmp_path, capsys):
    make(tmp_path, {"a.tif": RGB, "b.tif": CHM, "ndvi.tif": NDVI})
    assert main(["inspect", str(tmp_path)]) == 0
    lines = [line.strip() for line in capsys.readouterr().out.splitlines()]
    for name, decision in {"a.tif": "Read as imagery", "b.tif": "Read as chm", "ndvi.tif": "Not used"}.items():
        assert lines[lines.index(f"{tmp_path.name}/{name}") - 1].startswith(decision)
