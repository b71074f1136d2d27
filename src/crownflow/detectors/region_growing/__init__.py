"""Crowns grown from the highest cell downwards: the baseline of Aval et al. 2018."""

from crownflow.detectors.base import HEIGHT_FILES, ClassicalDetector
from crownflow.detectors.region_growing.settings import RegionGrowing
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers


class RegionGrowingDetector(ClassicalDetector[RegionGrowing]):
    name = "region-growing"
    summary = "crowns grown from the highest cells"
    method = "by growing crowns down from the highest cells of the canopy (Aval et al. 2018)"
    section = RegionGrowing
    needs = ("height",)
    reads = (*HEIGHT_FILES, "roads")

    def detect(self, layers: Layers, settings: RegionGrowing) -> Trees:
        from crownflow.detectors.region_growing.detection import detect

        return detect(layers, settings)


DETECTOR = RegionGrowingDetector()
