"""The recipe's manifest: its data sets, the stages of training, and the models with what each leaves out."""

import hashlib
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import BaseModel, ConfigDict

StageName = Literal["head", "compact", "stands", "height", "gate", "dead"]
FOLDS = 3


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class DataSet(Entry):
    name: str
    licence: str
    credit: str
    labels: Literal[
        "drawn", "detections", "maxima", "canopy", "none", "single-crowns", "generated-scenes", "generated-stands"
    ] = "drawn"
    folder: str = ""
    file: str = "reference.gpkg"
    group: str = ""
    folds: str = ""
    alive: bool = False
    weight: dict[StageName, float] = {}
    settings: dict[str, Any] = {}
    margins: dict[str, float] = {}
    count: int = 0

    def folders(self, data: Path) -> list[Path]:
        return sorted(data.glob(self.folder or self.name))

    def is_there(self, data: Path) -> bool:
        return self.labels.startswith("generated") or bool(self.folders(data))

    def digest(self, data: Path) -> str:
        """Of all that its samples are made from."""
        digest = hashlib.sha256(self.model_dump_json(exclude={"weight", "licence", "credit", "group"}).encode())
        for folder in self.folders(data):
            for path in sorted(path for path in folder.rglob("*") if path.is_file()):
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()[:12]

    def weight_in(self, stage: StageName) -> float:
        return self.weight.get(stage, self.weight.get("head", 0) if stage in ("compact", "dead") else 0)


class Stage(Entry):
    steps: int
    rate: float
    crops: int
    cells: int
    muon: bool = False


class Model(Entry):
    fold: int | None = None
    without: list[str] = []
    compact: bool = False
    start: Path | None = None

    def leaves_out(self, entry: DataSet) -> str:
        """How much of a set may score this model, in words; "" for nothing. Sets that never teach score `shipped`."""
        if entry.labels not in ("drawn", "single-crowns"):
            return ""
        if not entry.weight:
            return "never taught" if self.fold is None and not self.without else ""
        if entry.group in self.without:
            return "the site"
        return "a fold" if entry.folds and self.fold is not None else ""


class Manifest(Entry):
    stages: dict[StageName, Stage]
    models: dict[str, Model]
    sets: dict[str, DataSet]


def read_manifest(path: Path, steps: dict[str, int] | None = None) -> Manifest:
    """`steps`, by stage, replace the manifest's."""
    content = yaml.safe_load(path.read_text(encoding="utf-8"))
    for stage, count in (steps or {}).items():
        content["stages"][stage] = content["stages"][stage] | {"steps": count}  # a YAML anchor may share the entry
    sets = {name: {"name": name, "group": name} | entry for name, entry in content["sets"].items()}
    return Manifest(stages=content["stages"], models=content["models"], sets=sets)
