"""A trained model, and what a stored one says of itself. It needs no torch, so the plan can check it."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from crownflow.errors import ModelError
from crownflow.files import read_json, write_json
from crownflow.geometry.alignment import Shift

FORMAT_VERSION = 1
LATEST_FORMAT = 3  # of fusion's
SHIPPED = Path(__file__).parents[1] / "shipped"
History = list[dict[str, float]]  # a training curve: the step, its loss and its score
Shape = TypeVar("Shape", bound=BaseModel)

Estimator = TypeVar("Estimator")


class ModelCard(BaseModel):
    """METHOD.json, beside the weights in METHOD.safetensors."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format_version: int = FORMAT_VERSION
    method: str
    layers: list[str]  # the channels that it was trained on
    pixels_m: list[Annotated[float, Field(ge=0.05, le=2)]] = Field(min_length=1)
    normalisation: dict[str, float] = {}
    calibration: tuple[float, float] = (1.0, 0.0)  # slope and offset, from the logit of a raw score to that of a hit
    threshold: float = Field(0.5, ge=0, le=1)
    architecture: dict[str, Any] = {}
    origin: list[str] = []  # what it learned from, in order
    labelled_ground: list[tuple[float, float, float, float]] = []  # where people's labels lay; west, south, east, north
    history: dict[str, History] = {}  # by stage

    def changed(self, **values: Any) -> "ModelCard":
        return ModelCard(**self.model_dump() | values)

    def threshold_unless(self, setting: float | None) -> float:
        return self.threshold if setting is None else setting

    def write(self, folder: Path) -> None:
        write_json(folder / f"{self.method}.json", self.model_dump(), indent=None)


def weights_path(folder: Path, method: str) -> Path:
    return folder / f"{method}.safetensors"


def damaged_weights(folder: Path, method: str, cause: Exception) -> ModelError:
    return ModelError(
        f"{weights_path(folder, method)}: these weights are damaged, or are not those of {method} "
        f"({str(cause)[:200]}). Copy the model folder again, or train again."
    )


def _damaged_card(path: Path, cause: object) -> ModelError:
    return ModelError(f"{path}: it is damaged ({cause}). Copy the model folder again, or train again.")


def has_model(folder: Path, method: str) -> bool:
    return (folder / f"{method}.json").is_file()


def read_card(folder: Path, method: str) -> ModelCard:
    path = folder / f"{method}.json"
    if not path.is_file() or not weights_path(folder, method).is_file():
        raise ModelError(
            f"{folder}: it holds no {method} model ({path.name} with {method}.safetensors). Set `model` to the "
            f"model/ folder of a run with detector={method}."
        )
    try:
        stored = read_json(path)
        if stored["format_version"] > LATEST_FORMAT:
            raise ModelError(
                f"{path}: a later Crownflow wrote it (format {stored['format_version']}). Upgrade Crownflow."
            )
        return ModelCard(**stored)
    except (ValueError, KeyError, TypeError) as error:
        cause = f"{error.errors()[0]['loc']} is wrong" if isinstance(error, ValidationError) else error
        raise _damaged_card(path, cause) from error


def read_architecture(folder: Path, method: str, shape: type[Shape]) -> Shape:
    try:
        return shape(**read_card(folder, method).architecture)
    except ValidationError as error:
        cause = f"the architecture's {error.errors()[0]['loc'][0]} is wrong"
        raise _damaged_card(folder / f"{method}.json", cause) from error


def fingerprint(folder: Path, method: str) -> str:
    content = (folder / f"{method}.json").read_bytes() + weights_path(folder, method).read_bytes()
    return hashlib.sha256(content).hexdigest()[:16]


@dataclass(frozen=True)
class StoredModel:
    """A model on disk. The fingerprint tells when its files were replaced."""

    folder: Path
    fingerprint: str

    @classmethod
    def of(cls, folder: Path, method: str) -> "StoredModel":
        return cls(folder, fingerprint(folder, method))


@dataclass(frozen=True)
class Model(Generic[Estimator]):
    estimator: Estimator  # what was fitted, such as a network
    card: ModelCard
    pixel: float  # metres, that it works at in this run
    shift: Shift = (0.0, 0.0)
