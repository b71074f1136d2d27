"""The contract for detectors. Rules, merging, scoring and the report know a method only through this table.

A method is a module of this package with `detect(layers, settings) -> Trees`, and a config section of its name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from crownflow.inventory.table import Trees


@dataclass(frozen=True)
class Detector:
    name: str
    needs: frozenset[str]  # of height, rgb and nir

    @property
    def key(self) -> str:
        """Of its module and its config section."""
        return self.name.replace("-", "_")

    @property
    def module(self) -> str:
        return f"crownflow.detectors.{self.key}"

    def load(self) -> Callable[..., "Trees"]:
        return import_module(self.module).detect


HEIGHT = frozenset({"height"})
DETECTORS = {
    detector.name: detector
    for detector in [
        Detector("maxima", HEIGHT),
        Detector("tophat", HEIGHT),
        Detector("silva", HEIGHT),
    ]
}
