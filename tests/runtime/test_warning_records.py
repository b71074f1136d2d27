import pytest

from crownflow.errors import Raised, SurveyWarning, as_lines, collecting, warn
from crownflow.runtime.receipts import WarningRecords


def test_a_text_makes_one_line_however_many_tiles_raise_it():
    with collecting() as raised:
        for name in "cabca":
            warn("Too dark.", [f"/survey/imagery/{name}.tif"])
        warn("They differ.", ["/survey/dsm/a.tif", "/survey/dtm/b.tif"])
        warn("No trees.")
    lines = ["No trees.", "dsm/a.tif and dtm/b.tif: They differ.", "imagery/a.tif and 2 more: Too dark."]
    assert as_lines(raised) == lines


def test_outside_a_job_it_is_a_python_warning():
    with pytest.warns(SurveyWarning, match=r"lidar/a\.laz: Odd\."):
        warn("Odd.", ["/survey/lidar/a.laz"])


def test_a_record_belongs_to_its_output_and_goes_with_a_clean_rerun(tmp_path):
    records, raised = WarningRecords(tmp_path), {Raised("Odd.", "Bäume.laz")}
    tile, other = tmp_path / "rasters/height/0_0", tmp_path / "rasters/height/0_1000"
    records.write([tile], raised)
    assert records.of([other, tile, "/elsewhere/file"]) == records.since(0) == raised
    assert not records.of([other])
    records.write([tile], set())
    assert not records.of([tile]) and not records.since(0)
