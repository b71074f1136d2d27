"""Zipped tiles are read like the others, and an archive can neither escape nor fill the disk."""

import gzip
import io
import zipfile

import numpy as np
import pytest
from raster_scenes import CHM, heights_of, save, survey_of

from crownflow.errors import SurveyError
from crownflow.survey import limits


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.fixture
def east(tmp_path):
    """The bytes of the tile that survey/chm/ lacks."""
    save(tmp_path / "survey/chm/west.tif", CHM[:, :30])
    return save(tmp_path / "east.tif", CHM[:, 30:], east=30).read_bytes()


def opened(tmp_path, content, name="east.zip", **settings):
    if content:
        (tmp_path / "survey/chm" / name).write_bytes(content)
    return survey_of(tmp_path / "survey", tmp_path / "work", **settings)


FORMS = {
    "east.zip": lambda tile: zipped({"east.tif": tile, "readme.txt": "Licence", "__MACOSX/._east.tif": "fork"}),
    "windows.ZIP": lambda tile: zipped({"tiles\\east.tif": tile}),
    "order.zip": lambda tile: zipped({"east.zip": zipped({"east.tif": tile})}),
    "east.tif.gz": gzip.compress,
}


@pytest.mark.parametrize("name", FORMS)
def test_a_packed_tile_is_read_and_unpacked_once(tmp_path, east, name):
    survey = opened(tmp_path, FORMS[name](east), name)
    np.testing.assert_array_equal(heights_of(survey, "chm"), CHM)
    assert not survey.notes and {path.name for path in (tmp_path / "survey/chm").iterdir()} == {"west.tif", name}
    assert opened(tmp_path, None).sources == survey.sources


def test_a_replaced_archive_is_unpacked_again(tmp_path, east):
    opened(tmp_path, zipped({"east.tif": east}))
    taller = save(tmp_path / "east.tif", 2 * CHM[:, 30:], east=30).read_bytes()
    assert heights_of(opened(tmp_path, zipped({"east.tif": taller})), "chm")[:, 30:].max() == 2 * CHM[:, 30:].max()
    assert len(list((tmp_path / "work").rglob("east.tif"))) == 1


def test_a_tile_that_also_lies_unpacked_counts_once(tmp_path, east):
    (tmp_path / "survey/chm/east.tif").write_bytes(east)
    assert len(opened(tmp_path, zipped({"east.tif": east})).sources) == 2
    assert not list((tmp_path / "work").rglob("east.tif"))


@pytest.mark.parametrize(
    "name", ["../" * 6 + "escaped.tif", "..\\" * 6 + "escaped.tif", "{}/escaped.tif", "C:/escaped.tif"]
)
def test_a_name_cannot_lead_out_of_the_work_folder(tmp_path, east, name):
    with pytest.raises(SurveyError, match=r"east\.zip: .*outside the folder"):
        opened(tmp_path, zipped({name.format(tmp_path): east}))
    assert not list(tmp_path.rglob("escaped.tif"))


def test_a_link_in_an_archive_is_not_followed(tmp_path, east):
    (link := zipfile.ZipInfo("out")).external_attr = 0o120777 << 16
    with pytest.raises(SurveyError, match=r"east\.zip"):
        opened(tmp_path, zipped({link: str(tmp_path), "out/escaped.tif": east}))
    assert not list(tmp_path.rglob("escaped.tif"))


@pytest.mark.parametrize(
    ("name", "pack", "cause"),
    [
        ("a.zip", lambda zeros: zipped({"a.tif": zeros}), "the limits"),
        ("a.tif.gz", gzip.compress, "the limits"),
        (
            "a.zip",
            lambda zeros: zipped({f"{i}.zip": zipped({"a.tif": zeros[:600_000]}) for i in range(2)}),
            "the limits",
        ),
        ("a.zip", lambda _: zipped({"b.zip": zipped({"c.zip": zipped({"a.tif": "deep"})})}), "2 deep"),
    ],
)
def test_limits_on_size_and_nesting(tmp_path, east, monkeypatch, name, pack, cause):
    monkeypatch.setattr(limits, "SMALL_ARCHIVE", 10**6)
    with pytest.raises(SurveyError, match=f"{name}: .*{cause}"):
        opened(tmp_path, pack(bytes(3 * 10**6)), name)
    assert not list((tmp_path / "work").rglob("a.tif"))


def test_a_damaged_archive_stops_the_run_or_leaves_a_hole(tmp_path, east):
    with pytest.raises(SurveyError, match=r"(?s)east\.zip: cannot unpack.*skip_damaged"):
        opened(tmp_path, zipped({"east.tif": east})[:-40])
    assert "hole" in opened(tmp_path, None, skip_damaged=True).notes[0]
