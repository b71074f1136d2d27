"""Checking the user's PDAL pipeline, and putting it between our own reader and writer."""

import json
import shutil
from pathlib import Path
from typing import Any

from crownflow.config.settings import Config
from crownflow.errors import ConfigError

Stage = dict[str, Any]
MOVES_POINTS = ("filters.reprojection", "filters.projpipeline")
# LAS 1.4 holds every class. The file's own steps keep the coordinates exact.
WRITER = {"type": "writers.las", "minor_version": 4, "dataformat_id": 6, "forward": "scale,offset"}


def _stages(path: str) -> list[Stage]:
    try:
        content = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"{path}: cannot open it ({error.strerror}). Correct `pdal_pipeline`.") from None
    except ValueError as error:
        raise ConfigError(f"{path}: this is not JSON ({error}). Correct it, and remove any comments.") from None
    stages = content.get("pipeline") if isinstance(content, dict) else content
    if not isinstance(stages, list) or not all(isinstance(stage, str | dict) for stage in stages):
        raise ConfigError(f'{path}: this is no PDAL pipeline. Write a list of stages, or {{"pipeline": [...]}}.')
    return [{"filename": stage} if isinstance(stage, str) else stage for stage in stages]


def _is(stage: Stage, kind: str) -> bool:
    """A stage without a type is a file, which PDAL reads or writes according to its place."""
    return str(stage.get("type", kind)).startswith(kind) and bool(stage.keys() & {"type", "filename"})


def read_pipeline(path: str) -> list[Stage]:
    """A reader, the user's filters and a writer. The job fills in the two file names."""
    stages = _stages(path)
    reader = stages.pop(0) if stages and _is(stages[0], "readers.") else {}
    writer = stages.pop() if stages and _is(stages[-1], "writers.") else {}
    if not stages:
        raise ConfigError(f"{path}: this pipeline has no filter. Add one, or leave `pdal_pipeline` out.")
    for stage in stages:
        name = str(stage.get("type") or stage.get("filename") or "a stage without a type")
        if not name.startswith("filters."):
            raise ConfigError(
                f"{path}: {name} is no filter. Crownflow reads and writes each file itself, so remove this stage."
            )
        if name in MOVES_POINTS:
            raise ConfigError(
                f"{path}: {name} would move the points off their tiles. Remove it: Crownflow reprojects by itself."
            )
    kept = [key for key in reader if key == "tag" or (reader.get("type") == "readers.las" and key != "filename")]
    inputs = {"inputs": writer["inputs"]} if "inputs" in writer else {}
    return [{key: reader[key] for key in kept} | {"type": "readers.las"}, *stages, WRITER | inputs]


def check_pdal(config: Config) -> None:
    if not config.pdal_pipeline:
        return
    read_pipeline(config.pdal_pipeline)
    if not shutil.which("pdal"):
        raise ConfigError(
            f"{config.pdal_pipeline}: `pdal_pipeline` needs the `pdal` command, which is not on the PATH. Add "
            "`--sdm conda` to have it installed, or run `conda install -c conda-forge pdal`. pip cannot install it."
        )
