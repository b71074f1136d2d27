from pathlib import Path

import pytest

from crownflow import processes
from crownflow.report.facts import device_facts


@pytest.mark.parametrize("status", ["Name:\tpython\nVmRSS:\t 10 kB\n", PermissionError()])
def test_a_job_ends_well_on_a_kernel_that_tells_no_peak(monkeypatch, status):
    def read_text(path):
        if isinstance(status, OSError):
            raise status
        return status

    monkeypatch.setattr(Path, "read_text", read_text)
    assert int(processes.usage_line(1).split()[-2]) > 10


def test_the_report_names_the_device_that_the_jobs_logged(tmp_path, monkeypatch):
    for stage, notes in {"train": ["Card", "training in float16"] * 2, "predict": ["Card"], "height": []}.items():
        monkeypatch.setattr(processes, "_devices", [])
        for note in notes:
            processes.note_device(note)
        (tmp_path / f"{stage}.log").write_text(processes.usage_line(1))
    facts = device_facts(processes.usage_by_stage(tmp_path))
    assert facts == {"train: device": "Card, training in float16", "predict: device": "Card, in float32"}
