import subprocess
import sys

import pytest
from running import ROOT, copy_checkout

from crownflow.code_version import PACKAGE, reached


@pytest.mark.parametrize(
    ("starts", "counted", "not_counted"),
    [
        (["height"], ["layers/settings.py", "settings.py"], ["report/page.py", "runtime/job.py"]),
        (["detect"], ["detectors/tiles.py", "layers/store.py"], ["detectors/dome/detection.py"]),
        (["detect", "crownflow.detectors.dome"], ["detectors/dome/detection.py"], ["detectors/silva.py"]),
        (["predict", "crownflow.detectors.treetop"], ["detectors/base.py"], ["detectors/dome/detection.py"]),
        (["report"], ["report/page.py"], ["api.py"]),
    ],
)
def test_a_step_depends_on_the_code_that_it_reaches(starts, counted, not_counted):
    files = {path for path, _ in reached(ROOT / "scripts" / f"{starts[0]}.py", *starts[1:])}
    assert [name for name in counted if PACKAGE / name not in files] == []
    assert [name for name in not_counted if PACKAGE / name in files or not (PACKAGE / name).exists()] == []


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """The package of a copy that `output_of` runs."""
    monkeypatch.setenv("PYTHONPATH", str(source := copy_checkout(tmp_path)))
    return source / "crownflow"


def output_of(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_a_page_depends_on_its_templates_and_not_on_docstrings(edited):
    code = "from crownflow.code_version import code_version; print(code_version('crownflow.report.page'))"
    before, page = output_of(code), edited / "report" / "page.py"
    page.write_text(page.read_text().replace('"""The main figures', '"""The chief figures'))
    assert "chief" in page.read_text() and output_of(code) == before
    with (edited / "report" / "assets" / "map.js").open("a") as file:
        file.write("redraw();")
    assert output_of(code) != before


def test_a_cached_kernel_notices_a_change_in_a_callee(edited):
    head = "from crownflow.kernels import kernel\n"
    (edited / "caller.py").write_text(f"{head}from crownflow.callee import g\n@kernel()\ndef f(): return g()")
    code = "from crownflow.caller import f; print(f(), sum(f.stats.cache_hits.values()))"
    (edited / "callee.py").write_text(f"{head}@kernel()\ndef g(): return 1")
    assert [output_of(code), output_of(code)] == ["1 0", "1 1"]
    (edited / "callee.py").write_text(f"{head}@kernel()\ndef g(): return 22")
    assert output_of(code) == "22 0"


def test_cached_headers_go_when_their_reader_changes(edited, small_demo, tmp_path):
    files = {"lidar": [small_demo / "lidar" / "demo_ne.laz"]}
    code = (
        "from pathlib import PosixPath; from crownflow.survey.header_cache import read_headers;"
        f"print(*[header.count for header in read_headers({files}, {tmp_path / 'headers.json'!r}).values()])"
    )
    assert int(output_of(code)) > 1000
    with (edited / "survey" / "lidar" / "header.py").open("a") as file:
        file.write("def read_lidar_header(path, **how): return Header(None, count=7)\n")
    assert output_of(code) == "7"
