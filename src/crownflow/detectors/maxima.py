"""Local maxima in a window that grows with height, and crowns by watershed."""

from crownflow.detectors.base import ClassicalDetector
from crownflow.detectors.common.settings import Windows
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.settings import setting


class Maxima(Windows):
    min_prominence: float = setting(
        0.01, "a top that rises by less than this share of its height above a neighbour's edge joins it", ge=0, lt=1
    )


def detect(layers: Layers, settings: Maxima) -> Trees:
    from crownflow.detectors.common.canopy import canopy_surface, find_tops, grow_crowns

    surface = canopy_surface(layers, settings)
    return grow_crowns(layers, surface, find_tops(layers, surface, settings), settings, settings.min_prominence)


class MaximaDetector(ClassicalDetector[Maxima]):
    name = "maxima"
    summary = "local maxima with watershed crowns"
    method = "as local maxima of the canopy height (Popescu and Wynne 2004), with crowns from a watershed"
    section = Maxima
    needs = ("height",)

    def detect(self, layers: Layers, settings: Maxima) -> Trees:
        return detect(layers, settings)


DETECTOR = MaximaDetector()
