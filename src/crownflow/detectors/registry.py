"""The contract for detectors. Rules, merging, scoring and the report know a method only through this table.

A method has a config section of its name, and a module with `detect(layers, settings) -> Trees`.

A learned method is a package. Its `inference` has `load_model(folder, pixel, shift)` and
`detect(layers, settings, model)`. Its `training` has `fit(lesson, settings)`. Its `teacher` has
`teach(layers, window, settings, shift, model) -> Labels`, where the model is the one to start from, or None.
"""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

from crownflow.config.settings import Config

HEIGHT, RGB = frozenset({"height"}), frozenset({"rgb"})


@dataclass(frozen=True)
class Detector:
    name: str
    needs: frozenset[str]  # of height, image and rgb
    reads: tuple[str, ...] = ("chm", "dsm")  # the kinds of survey files that it looks at, beside the tile's layers
    pixels: tuple[float, ...] = ()  # metres, that a learned method can work at
    rasters: tuple[str, ...] = ()  # 8-bit masks that a learned method's `detect` leaves in `layers.arrays`

    @property
    def learns(self) -> bool:
        return bool(self.pixels)

    @property
    def key(self) -> str:
        """Of its module and its config section."""
        return self.name.replace("-", "_")

    def module_name(self, part: str = "inference") -> str:
        return f"crownflow.detectors.{self.key}" + (f".{part}" if self.learns else "")

    def module(self, part: str = "inference") -> ModuleType:
        return import_module(self.module_name(part))

    def settings(self, values: dict[str, Any]) -> Any:
        return type(Config.model_fields[self.key].default).model_construct(**values)


_WITH_IMAGES = ("chm", "dsm", "imagery", "spectral")
DETECTORS = {
    detector.name: detector
    for detector in [
        Detector("maxima", HEIGHT),
        Detector("tophat", HEIGHT),
        Detector("silva", HEIGHT),
        Detector("dome", HEIGHT),
        Detector("street", frozenset(), ("chm", "dsm", "roads")),
        Detector("region-growing", HEIGHT, ("chm", "dsm", "roads")),
        Detector("treetop", HEIGHT | {"image"}, _WITH_IMAGES, pixels=(0.3,)),
        Detector("retinanet", RGB, _WITH_IMAGES, pixels=(0.2, 0.4)),
        Detector("template", frozenset({"image"}), _WITH_IMAGES, pixels=(0.5,), rasters=("canopy",)),
        Detector("fusion", frozenset(), _WITH_IMAGES, pixels=(0.2, 0.4)),
    ]
}
