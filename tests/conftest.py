import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("CROWNFLOW_DATA"):
        pytest.skip("CROWNFLOW_DATA does not name a folder of real surveys")
    return Path(os.environ["CROWNFLOW_DATA"]).resolve()


@pytest.fixture(scope="session")
def small_demo(tmp_path_factory):
    """A generated survey of 80 m across four tiles. Tests only read it."""
    from crownflow.demo.writing import write_demo

    folder = tmp_path_factory.mktemp("demo") / "survey"
    write_demo(folder, side=80)
    return folder
