"""Stumps, templates and kinds of scene, as plain arrays in a safetensors file."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from crownflow.detectors.template.classifier import GENERAL, Classifier, Stumps
from crownflow.detectors.template.features import Inputs
from crownflow.detectors.template.matching import RADII, SIDE, Templates
from crownflow.files import atomic
from crownflow.geometry.alignment import Shift
from crownflow.learning.gist import LENGTH, Scenes
from crownflow.learning.model import Model, ModelCard, damaged_weights, read_card, weights_path
from crownflow.learning.samples import CHANNELS

METHOD = "template"


@dataclass(frozen=True)
class CrownFinder:
    classifier: Classifier
    templates: Templates


def _arrays(prefix: str, part: Stumps | Templates | Scenes) -> dict[str, np.ndarray]:
    return {f"{prefix}.{field.name}": np.ascontiguousarray(getattr(part, field.name)) for field in fields(part)}


def _unpacked(arrays: dict[str, np.ndarray], card: ModelCard) -> CrownFinder:
    parts: dict[str, dict[str, np.ndarray]] = {}
    for key, values in arrays.items():
        prefix, _, name = key.rpartition(".")
        parts.setdefault(prefix, {})[name] = values
    templates = Templates(**parts.pop("templates"))
    scenes = Scenes(**parts.pop("scenes")) if "scenes" in parts else None
    stumps: dict[Inputs, dict[int, Stumps]] = {}
    for prefix, part in parts.items():
        _, names, cluster = prefix.split(".")
        stumps.setdefault(tuple(names.split("+")), {})[int(cluster)] = Stumps(**part)
    sound = [
        all(np.isfinite(values).all() for values in arrays.values()),
        all(len({values.shape for values in part.values()}) == 1 for part in parts.values()),
        stumps and all(GENERAL in own and {"red", "green"} <= set(key) <= set(CHANNELS) for key, own in stumps.items()),
        templates.images.shape == (len(templates.radii), 4, SIDE, SIDE),
        RADII[0] <= templates.radii.min() <= templates.radii.max() <= RADII[-1],
        not scenes or (scenes.mean.shape, scenes.axes.shape) == ((LENGTH,), (scenes.centres.shape[-1], LENGTH)),
    ]
    if not all(sound):
        raise ValueError("its arrays do not fit together")
    return CrownFinder(Classifier(stumps, bool(card.architecture["context"]), scenes), templates)


def save_model(folder: Path, finder: CrownFinder, card: ModelCard) -> None:
    classifier, arrays = finder.classifier, _arrays("templates", finder.templates)
    if classifier.scenes:
        arrays |= _arrays("scenes", classifier.scenes)
    for inputs, by_cluster in classifier.stumps.items():
        for cluster, stumps in by_cluster.items():
            arrays |= _arrays(f"stumps.{'+'.join(inputs)}.{cluster}", stumps)
    with atomic(weights_path(folder, METHOD)) as draft:
        draft.write_bytes(save(arrays))
    architecture = {"context": classifier.context, "inputs": [list(inputs) for inputs in classifier.stumps]}
    card.changed(architecture=architecture).write(folder)


def load_model(folder: Path, pixel: float, shift: Shift) -> Model[CrownFinder]:
    card, path = read_card(folder, METHOD), weights_path(folder, METHOD)
    try:
        return Model(_unpacked(load_file(path), card), card, pixel, shift)
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise damaged_weights(folder, METHOD, error) from error
