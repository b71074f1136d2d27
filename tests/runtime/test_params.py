import json
from pathlib import Path

import pytest

from crownflow.geometry.grid import Bounds
from crownflow.geometry.tiling import Tile
from crownflow.layers.settings import Height
from crownflow.layers.store import Batch
from crownflow.runtime.job import as_param, typed_arguments
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source


def main(job, *, batch: Batch, settings: Height, folder: Path | None): ...


def test_a_script_gets_what_its_rule_gave():
    box = Bounds(0.1, 0.2, 500_000.123456789, 7.0)
    source = Source("/data/{tile} é.tif", "imagery", "1:2", "EPSG:25833", box, bands={"red": 2}, collar=0.0)
    batch = Batch([Tile(box, box.buffer(48))], [source], Frame("EPSG:2227", 0.3048006096012192), 0.5)
    given = {"batch": batch, "settings": Height(spike=3), "folder": Path("model")}
    sent = json.loads(json.dumps({name: as_param(value)(None) for name, value in given.items()}))
    received = typed_arguments(main, sent)
    assert received == given and received["batch"].tiles[0].core.width == box.width


def test_a_missing_or_mistyped_param_is_an_error():
    with pytest.raises(TypeError, match="its script takes"):
        typed_arguments(main, {"settings": {}})
    with pytest.raises(ValueError, match="Batch"):
        typed_arguments(main, {"batch": 3, "settings": {}, "folder": None})
