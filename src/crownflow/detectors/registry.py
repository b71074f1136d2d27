"""Every detector, by its name."""

from importlib import import_module
from typing import Any

from crownflow.detectors.base import ClassicalDetector, Detector, LearnedDetector

MODULES = [
    "maxima",
    "tophat",
    "silva",
    "dome",
    "street",
    "region_growing",
    "treetop",
    "retinanet",
    "template",
    "fusion",
]

_declared = [import_module(f"crownflow.detectors.{module}").DETECTOR for module in MODULES]
DETECTORS: dict[str, Detector[Any]] = {detector.name: detector for detector in _declared}
LEARNED: dict[str, LearnedDetector[Any]] = {d.name: d for d in _declared if LearnedDetector in type(d).__mro__}
CLASSICAL: dict[str, ClassicalDetector[Any]] = {d.name: d for d in _declared if d.name not in LEARNED}
