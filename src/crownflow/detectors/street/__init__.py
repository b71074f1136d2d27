"""Street trees as a marked point process of discs, after Aval et al. (2018)."""

from crownflow.detectors.base import HEIGHT_FILES, ClassicalDetector, RunInfo
from crownflow.detectors.street.settings import Street
from crownflow.errors import ConfigError
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers


class StreetDetector(ClassicalDetector[Street]):
    name = "street"
    summary = "street trees by a marked point process"
    method = "by a marked point process that favours trees in line (Aval et al. 2018) and leaves out most others"
    section = Street
    reads = (*HEIGHT_FILES, "roads")
    finds_street_trees = True

    def settings_for(self, settings: Street, run: RunInfo) -> Street:
        """A job sees only the roads near it, so whether the survey has any is decided here."""
        has_roads = bool(run.survey.of("roads"))
        if settings.roads == "on" and not has_roads:
            raise ConfigError(
                f"{run.name}: street.roads=on, but this survey has no roads. "
                "Add roads.gpkg or an OSM extract such as roads.osm.pbf, or set street.roads=auto."
            )
        roads = "on" if has_roads and settings.roads != "off" else "off"
        seed = run.seed if settings.seed is None else settings.seed
        return settings.model_copy(update={"roads": roads, "seed": seed})

    def detect(self, layers: Layers, settings: Street) -> Trees:
        from crownflow.detectors.street.detection import detect

        return detect(layers, settings)


DETECTOR = StreetDetector()
