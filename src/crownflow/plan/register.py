"""The register, read before any job so that a bad one is refused at once."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds
from crownflow.plan.survey_plan import SurveyPlan
from crownflow.plan.user_files import refuse_own_output, remembered
from crownflow.survey.crs import crs_name, split_crs
from crownflow.survey.header_cache import stamp
from crownflow.survey.vectors.hints import Hints, VectorFile


@dataclass(frozen=True)
class RegisterPlan:
    file: VectorFile
    rows: int
    has_diameters: bool
    warnings: list[str]


def _read(plan: SurveyPlan, path: Path, hints: Hints) -> dict[str, Any]:
    import numpy as np
    import shapely

    from crownflow.postprocess.register.reading import read_register

    frame, footprints = plan.survey.frame, plan.survey.footprints
    register = read_register(path, frame, hints)
    xy = register.xy[~np.isnan(register.xy[:, 0])]
    if not shapely.STRtree(shapely.box(*zip(*footprints))).query(shapely.points(xy)).size:
        here, there = (
            "{:.0f}, {:.0f}".format(*np.divide(centre, frame.unit))
            for centre in (np.median(xy, 0), footprints[0].centre)
        )
        raise SurveyError(
            f"{path}: no row of this register lies in the survey. In {crs_name(frame.crs)} it lies at {here}, and the "
            f"survey at {there}. Check that x and y are not swapped, and set `crs` if the file states none."
        )
    measured = bool((register.dbh > 0).any())
    return {"hints": register.hints.plain(), "rows": len(register.xy), "measured": measured, "notes": register.notes}


def plan_register(plan: SurveyPlan) -> RegisterPlan | None:
    if not plan.config.register:
        return None
    path, survey = Path(plan.config.register), plan.survey
    if not path.exists():
        raise SurveyError(f"{path}: no such file. Correct `register`.")
    refuse_own_output(plan, path, "register.gpkg", "trees.gpkg", "trees.parquet", "change.gpkg", "earlier")
    images = {source.path: source.crs for source in survey.of("imagery")}
    hints = Hints(images, split_crs(plan.config.crs)[0], Bounds.around(survey.footprints))
    read = remembered(plan, "register", path, lambda: _read(plan, path, hints), hints)
    warnings = list(read["notes"])
    if not survey.height_kind:
        warnings.append(
            f"{path.name}: without heights, its rows are judged by the imagery alone. A small or shaded tree may be "
            "`not_seen` though it stands, and no stem diameters are estimated."
        )
    return RegisterPlan(VectorFile(path, stamp(path), Hints(**read["hints"])), read["rows"], read["measured"], warnings)
