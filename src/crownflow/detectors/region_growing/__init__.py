"""Crowns grown from the highest cell downwards: the baseline of Aval et al. 2018."""

from crownflow.detectors.base import HEIGHT_FILES, ClassicalDetector
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.settings import Section, setting


class RegionGrowing(Section):
    min_height: float = setting(3.0, "m; lowest canopy", ge=0, young=0.5)
    smoothing: float = setting(
        0.8, "m; sigma of the Gaussian over the canopy (2 pixels of 0.4 m)", ge=0, le=3, young=0.2
    )
    min_area: float = setting(
        0.8, "m²; smallest patch of canopy, and smallest crown (5 such pixels)", ge=0, le=10, young=0.25
    )
    adjacency: float = setting(2.0, "m; a cell this near to a tree joins it", gt=0, le=10, young=0.75)
    max_radius: float = setting(15.0, "m; widest reach of a crown", gt=0, le=24)
    roads: bool = setting(False, "keep only the canopy near roads, where the survey has any")
    line_distance: float = setting(20.0, "m; what is near to a centre line", ge=0, le=48)
    polygon_distance: float = setting(0.0, "m; what is near to a road polygon", ge=0, le=48)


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
