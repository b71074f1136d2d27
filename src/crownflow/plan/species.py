"""The part of the plan that concerns species: whether they are learned, taken from a model, or left out."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import shapely

from crownflow.errors import ConfigError, SurveyError
from crownflow.plan.mapped_trees import mapped_file
from crownflow.plan.recipe import given_model
from crownflow.plan.survey_plan import SurveyPlan
from crownflow.plan.user_files import refuse_own_output
from crownflow.survey.header_cache import read_headers
from crownflow.survey.source import Source
from crownflow.training.model_card import StoredModel, has_model

FEW_TREES = 5


@dataclass(frozen=True)
class SpeciesPlan:
    """Species are off when there are no `sources`."""

    warnings: list[str] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)  # the images with the model's bands
    sensor: dict[str, Any] = field(default_factory=dict)
    labelled: list[Source] = field(default_factory=list)  # those under labelled trees, if a model is to be fitted
    start: StoredModel | None = None  # a model that is applied as it is

    def among(self, sources: list[Source]) -> list[Source]:
        paths = {source.path for source in self.sources}
        return [source for source in sources if source.path in paths]


def _band_counts(plan: SurveyPlan) -> dict[str, int]:
    files: dict[str, list[Path]] = {"spectral": [Path(source.path) for source in plan.survey.of("spectral")]}
    headers = read_headers(files, Path(plan.config.results, "work", "cube-headers.json")) if files["spectral"] else {}
    return {str(path): len(header.band_names) for (_, path), header in headers.items()}


def _from_labels(plan: SurveyPlan, path: Path) -> SpeciesPlan:
    from crownflow.postprocess.species.labels import read_known_trees
    from crownflow.postprocess.species.sensor import choose_sensor

    if not path.exists():
        raise SurveyError(f"{path}: no such file. Correct `species`.")
    refuse_own_output(plan, path, "trees.gpkg", "trees.parquet")
    known = read_known_trees(path, plan.survey.frame, plan.config.classifier.column, mapped_file(plan, path).hints)
    if not (sensor := choose_sensor(plan.survey.sources, _band_counts(plan))):
        raise ConfigError(f"{path}: species are learned from spectral/ or imagery/. Add one, or leave `species` out.")
    sources, warnings = plan.survey.of(sensor.kind), list(known.warnings)
    if not len(known := known.on(sources)):
        problem = f"{path}: no tree with a species lies on the {sensor.kind} layer, so species are left empty."
        return SpeciesPlan([*warnings, f"{problem} Check the file and its CRS."])
    counts = Counter(known.species.tolist())
    if len(counts) < 2:
        raise SurveyError(f"{path}: all its trees in the survey are {known.species[0]}. Label at least two species.")
    if rare := sorted(name for name, count in counts.items() if count < FEW_TREES):
        listed = ", ".join(rare[:5]) + (f" and {len(rare) - 5} more" if rare[5:] else "")
        warnings.append(f"{path.name}: with under {FEW_TREES} labelled trees, these are hard to learn: {listed}.")
    reach = [shapely.box(*source.bounds.buffer(plan.config.classifier.point_radius)) for source in sources]
    labelled = sorted(set(shapely.STRtree(known.shapes).query(reach)[0].tolist()))
    return SpeciesPlan(warnings, sources, sensor.model_dump(), [sources[index] for index in labelled])


def _from_model(plan: SurveyPlan, folder: Path) -> SpeciesPlan:
    from crownflow.postprocess.species.model import load_model

    sensor = load_model(folder)[0].sensor
    if not (sources := sensor.among(plan.survey.sources, _band_counts(plan))):
        problem = f"{folder}: its species model needs {sensor}, which this survey lacks, so species are left empty."
        return SpeciesPlan([f"{problem} Set `species` to learn them here."])
    return SpeciesPlan([], sources, sensor.model_dump(), start=StoredModel.of(folder, "species"))


def plan_species(plan: SurveyPlan) -> SpeciesPlan:
    """Refuses labels or a model that cannot work."""
    if plan.config.species:
        return _from_labels(plan, Path(plan.config.species))
    folder = given_model(plan.config)
    return _from_model(plan, folder) if folder and has_model(folder, "species") else SpeciesPlan()
