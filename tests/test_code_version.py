import subprocess
import sys

import pytest
from running import ROOT, copy_checkout

from crownflow.code_version import PACKAGE, source_files


@pytest.mark.parametrize(
    ("starts", "counted", "not_counted"),
    [
        (["height"], ["layers/settings.py", "settings.py", "runtime/job.py", "runtime/params.py"], ["report/page.py"]),
        (["detect"], ["detectors/common/tiles.py", "layers/batch.py"], ["detectors/dome/fit.py"]),
        (["detect", "crownflow.detectors.dome"], ["detectors/dome/fit.py"], ["detectors/maxima.py"]),
        (["predict", "crownflow.detectors.treetop"], ["detectors/common/settings.py"], ["detectors/dome/fit.py"]),
        (["report"], ["report/assets/map.js", "report/assets/page.html.j2", "__init__.py"], ["api.py"]),
        (["compare"], ["report/comparison/compare.css"], ["layers/height.py"]),
    ],
)
def test_a_step_depends_on_its_settings_classes_its_runner_and_its_templates(starts, counted, not_counted):
    files = source_files(ROOT / "scripts" / f"{starts[0]}.py", *starts[1:])
    assert [name for name in counted if PACKAGE / name not in files] == []
    assert [name for name in not_counted if PACKAGE / name in files or not (PACKAGE / name).exists()] == []


@pytest.fixture
def edited(tmp_path, monkeypatch):
    """The package of a copy that `output_of` runs."""
    monkeypatch.setenv("PYTHONPATH", str(source := copy_checkout(tmp_path)))
    return source / "crownflow"


def output_of(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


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
