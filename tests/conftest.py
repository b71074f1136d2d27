import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("CROWNFLOW_DATA"):
        pytest.skip("CROWNFLOW_DATA does not name a folder of real surveys")
    return Path(os.environ["CROWNFLOW_DATA"]).resolve()
