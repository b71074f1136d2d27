"""Street trees as a marked point process of discs, after Aval et al. (2018)."""

from typing import Literal, Self

from pydantic import model_validator

from crownflow.detectors.base import HEIGHT_FILES, ClassicalDetector, RunInfo
from crownflow.errors import ConfigError
from crownflow.inventory.table import Trees
from crownflow.layers.settings import NearRoads
from crownflow.layers.store import Layers
from crownflow.settings import Switch, setting


class Street(NearRoads):
    roads: Switch = setting("auto", "look only near roads; auto: if the survey has any")
    use_angle: bool = setting(True, "a street tree is in line with two neighbours")
    use_height: bool = setting(False, "a street tree is as tall as those two (the paper: true)")
    data_term: Literal["height", "mask"] = setting("height", "what a disc must stand out in (the paper: mask)")
    min_height: float = setting(2.0, "m; lowest tree (the paper: 5)", ge=0, young=0.5)
    min_radius: float = setting(1.5, "m; of a crown (the paper: 2)", ge=0.5, le=12, young=0.5)
    max_radius: float = setting(10.0, "m; of a crown (the paper: 8)", ge=0.5, le=12, young=5.0)
    annulus: float = setting(
        2.0, "m; width of the ring that a disc is compared with (the paper: 1)", gt=0, le=5, young=0.5
    )
    min_contrast: float = setting(0.1, "d0; a disc with less contrast is no tree (the paper: 0.2)", gt=0, lt=1)
    smoothing: float = setting(1.0, "m; sigma of the Gaussian under which treetops are sought", ge=0, le=3, young=0.2)
    site_spacing: float = setting(
        1.5, "m; births only at the best cell within this (the paper: 0)", ge=0, le=8, young=0.75
    )
    neighbourhood: float = setting(40.0, "m; reach for the two trees to line up with (the paper: 25)", gt=0, le=40)
    data_weight: float = setting(1.0, "alpha", gt=0)
    overlap_weight: float = setting(0.5, "beta (the paper: 1)", ge=0)
    alignment_weight: float = setting(1.5, "gamma, without roads (the paper: 3.5)", ge=0)
    alignment_weight_by_roads: float = setting(0.2, "gamma, with roads (the paper: 3.5)", ge=0)
    row_weight: float = setting(0.5, "without roads: the energy of standing far from any row (the paper: 0)", ge=0)
    cover_weight: float = setting(0.0, "without roads: the energy of standing in a closed wood (the paper: 0)", ge=0)
    lane_weight: float = setting(2.0, "without roads: the energy of standing by no paved strip (the paper: 0)", ge=0)
    iterations: int = setting(1000, "of births and deaths", ge=1, le=100_000)
    alignment_from: float = setting(0.6, "share of the iterations that pass before alignment counts", ge=0, le=1)
    temperature: float = setting(0.01, "at the start", gt=0)
    birth_rate: float = setting(200.0, "births an iteration on a hectare of high vegetation, at the start", gt=0)
    cooling: float = setting(0.997, "factor on the temperature and the birth rate after each iteration", gt=0, le=1)
    seed: int | None = setting(None, "null: the run's `seed`", ge=0, lt=2**31)

    @model_validator(mode="after")
    def _radii(self) -> Self:
        if self.min_radius > self.max_radius:
            raise ValueError("min_radius is above max_radius")
        return self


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
