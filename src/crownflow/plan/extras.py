"""The optional outputs: what they need, and what their jobs are told."""

from pathlib import Path

from crownflow.errors import ConfigError, SurveyError
from crownflow.geometry.grid import Bounds
from crownflow.plan.survey_plan import SurveyPlan
from crownflow.plan.user_files import refuse_own_output, remembered
from crownflow.survey.crs import crs_name, split_crs
from crownflow.survey.header_cache import stamp
from crownflow.survey.vectors.hints import Hints, VectorFile


def zone_hints(plan: SurveyPlan) -> Hints:
    return Hints({}, split_crs(plan.config.crs)[0], Bounds.around(plan.survey.footprints))


def zones_file(plan: SurveyPlan) -> VectorFile:
    path = Path(str(plan.config.zones))
    return VectorFile(path, stamp(path), zone_hints(plan))


def _read_zones(plan: SurveyPlan, path: Path) -> list[str]:
    import shapely

    from crownflow.inventory.zones import read_zones

    zones, notes = read_zones(path, plan.survey.frame, zone_hints(plan))
    footprints = [shapely.box(*bounds) for bounds in plan.survey.footprints]
    touching = len(set(shapely.STRtree(zones.geometry.to_numpy()).query(footprints, "intersects")[1].tolist()))
    if not touching:
        raise SurveyError(
            f"{path}: no zone overlaps the survey, which is in {crs_name(plan.survey.frame.crs)}. "
            "Check that the file states the right CRS."
        )
    if outside := len(zones) - touching:
        notes.append(f"{path.name}: {outside:,} of its {len(zones):,} zones lie outside the survey.")
    return notes


def _check_zones(plan: SurveyPlan, path: Path) -> list[str]:
    if not path.exists():
        raise SurveyError(f"{path}: no such file. Correct `zones`.")
    refuse_own_output(plan, path, "zones.gpkg", "trees.gpkg")
    return list(remembered(plan, "zones", path, lambda: _read_zones(plan, path), plan.config.crs))


def check_extras(plan: SurveyPlan) -> list[str]:
    """Refuses what cannot be made, and returns warnings."""
    config = plan.config
    if config.tag_points:
        if not (clouds := plan.survey.of("lidar")):
            raise ConfigError(
                f"{config.data or 'inputs'}: tag_points=true needs point clouds (lidar/), which this survey lacks. "
                "Add them, or set tag_points=false."
            )
        folder = Path(config.results, "tagged_points").resolve()
        if inside := next((cloud for cloud in clouds if Path(cloud.path).resolve().is_relative_to(folder)), None):
            raise ConfigError(f"{inside.path}: this run writes that folder anew. Choose other `results`.")
    return _check_zones(plan, Path(config.zones)) if config.zones else []


def extents(plan: SurveyPlan, batches: list[str]) -> list[list[float]]:
    return [list(Bounds.around(tile.core for tile in plan.batches[batch])) for batch in batches]


def batches_by_group(plan: SurveyPlan) -> dict[str, list[str]]:
    """The batches that each group of point clouds feeds. That takes in those whose crowns reach over it."""
    fed: dict[str, list[str]] = {group: [] for group in plan.lidar_groups}
    for batch in plan.batches:
        for group in plan.groups_for(batch):
            fed[group].append(batch)
    return fed


def tagged_names(plan: SurveyPlan) -> list[list[str]]:
    """For each group, the names of its files' copies. Files of the same name get a number."""
    taken: set[str] = set()

    def free(path: str) -> str:
        name = stem = Path(path).stem.removesuffix(".copc")
        number = 1
        while name.casefold() in taken:
            number += 1
            name = f"{stem}-{number}"
        taken.add(name.casefold())
        return f"{name}.laz"

    return [[free(source.path) for source in group] for group in plan.lidar_groups.values()]
