import re

import numpy as np
import pytest
from affine import Affine
from running import ROOT

import crownflow


def test_the_examples_of_the_docs_run_and_agree(small_demo, tmp_path, monkeypatch):
    (tmp_path / "survey").mkdir()
    for name in ("lidar", "reference.gpkg"):
        (tmp_path / "survey" / name).symlink_to(small_demo / name)
    monkeypatch.chdir(tmp_path)
    names = {}
    for page in ("python.md", "outputs.md"):
        for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
            exec(example, names)
        if page == "python.md":
            assert names["metrics"]["f1"] > 0.7
            assert set(names["trees"].tree_id) == set(names["inventory"].tree_id)
            assert list(names["trees"].columns) == list(names["inventory"].columns)


def test_an_array_in_feet_gives_metres_and_its_own_coordinates():
    rows, cols = np.indices((60, 60)) + 0.5
    chm = (15 - 0.1 * ((rows - 20) ** 2 + (cols - 40) ** 2)).clip(0)
    trees = crownflow.detect_trees(chm, Affine(1.5, 0, 6_000_000, 0, -1.5, 2_100_000), "EPSG:2227")
    assert trees.get_coordinates().to_numpy() == pytest.approx(np.array([[6_000_060, 2_099_970]]), abs=1.5)
    assert trees.height_m[0] == pytest.approx(15, abs=0.2)


def test_bad_input_raises_the_one_error():
    with pytest.raises(crownflow.CrownflowError, match="projected CRS"):
        crownflow.detect_trees(np.zeros((5, 5)), Affine.scale(1e-5, -1e-5), "EPSG:4326")
    with pytest.raises(crownflow.CrownflowError, match="not a known CRS"):
        crownflow.detect_trees(np.zeros((5, 5)), Affine.scale(1, -1), "no such place")
    with pytest.raises(crownflow.CrownflowError, match=r"maxima\.window"):
        crownflow.detect_trees(np.zeros((5, 5)), Affine.scale(1, -1), "EPSG:32633", windwo=3)
