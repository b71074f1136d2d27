"""Local maxima in a window that grows with height, and crowns by watershed."""

from crownflow.detectors.base import ClassicalDetector, RunInfo, Windows
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.settings import setting

ENVELOPE_DENSITY = 2.5  # points/m²; in sparser clouds the domes do not touch, and each would be a tree


class Maxima(Windows):
    min_prominence: float = setting(
        0.01, "a top that rises by less than this share of its height above a neighbour's edge joins it", ge=0, lt=1
    )
    envelope: float = setting(
        1.2, "m; reach of the domes over LiDAR points, on which tops are sought; 0: on the cells", ge=0, le=3, young=0.5
    )


def detect(layers: Layers, settings: Maxima) -> Trees:
    from crownflow.detectors.crowns import canopy_surface, find_tops, grow_crowns, steady_tops

    surface = canopy_surface(layers, settings)
    if settings.envelope and "top_place" in layers:
        tops = steady_tops(layers, surface, settings, settings.min_prominence, settings.envelope)
        return grow_crowns(layers, surface, tops, settings.model_copy(update={"min_area": 0, "min_width": 0}))
    return grow_crowns(layers, surface, find_tops(layers, surface, settings), settings, settings.min_prominence)


class MaximaDetector(ClassicalDetector[Maxima]):
    name = "maxima"
    summary = "local maxima with watershed crowns"
    method = "as local maxima of the canopy height (Popescu and Wynne 2004), with crowns from a watershed"
    section = Maxima
    needs = ("height",)

    def settings_for(self, settings: Maxima, run: RunInfo) -> Maxima:
        is_sparse = run.survey.point_density < ENVELOPE_DENSITY
        return settings.model_copy(update={"envelope": 0}) if is_sparse else settings

    def detect(self, layers: Layers, settings: Maxima) -> Trees:
        return detect(layers, settings)


DETECTOR = MaximaDetector()
