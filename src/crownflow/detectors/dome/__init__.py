"""Trees as domes fitted to the heights: phase 1 of TIMBER (Xie, Bao, Shekhar and Knight)."""

from crownflow.detectors.base import ClassicalDetector
from crownflow.detectors.dome.settings import Dome
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers


class DomeDetector(ClassicalDetector[Dome]):
    name = "dome"
    summary = "domes fitted to the canopy"
    method = "by fitting domes to the height model around its local maxima (Xie et al.)"
    section = Dome
    needs = ("height",)

    def detect(self, layers: Layers, settings: Dome) -> Trees:
        from crownflow.detectors.dome.detection import detect

        return detect(layers, settings)


DETECTOR = DomeDetector()
