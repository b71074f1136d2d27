import json
import subprocess
import sys

import pytest
from running import read_metrics, run


@pytest.mark.parametrize(("site", "floor"), [("teak", 0.41), ("mlbs", 0.55)])
def test_maxima_keep_their_accuracy_by_the_independent_scorer(real_data, tmp_path, site, floor):
    run(real_data / site, tmp_path, "--detector", "maxima")
    scorer = [sys.executable, real_data.parent / "tools" / "score.py"]
    score = json.loads(subprocess.check_output([*scorer, tmp_path / "trees.gpkg", real_data / site / "reference.gpkg"]))
    assert score["f1"] >= floor
    assert score.items() <= read_metrics(tmp_path).items()
