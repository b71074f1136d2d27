"""The part of the plan that concerns models: recipes, training windows, and warnings about unfair scores."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from crownflow.detectors.registry import DETECTORS
from crownflow.errors import INFLATED, ModelError, SurveyError
from crownflow.files import read_json
from crownflow.planning.mapped_trees import checked
from crownflow.planning.plan import Plan
from crownflow.planning.recipe import LABELS, Recipe, given_model, make_recipe
from crownflow.planning.user_files import refuse_own_output
from crownflow.planning.windows import Windows, label_windows, pseudo_windows
from crownflow.survey.grid import Bounds
from crownflow.survey.hints import Hints

if TYPE_CHECKING:
    from crownflow.learning.labelling import Labels

LON_LAT = "EPSG:4326"
MIN_SHARED_AREA = 25.0  # square metres; less is a common edge
INFLATING_SHARE = 0.01  # of the reference's ground; less moves a score by about as little


@dataclass(frozen=True)
class Learning:
    plan: Plan
    _recipes: dict[str, Recipe] = field(default_factory=dict)
    _windows: dict[tuple[str, str], Windows] = field(default_factory=dict)

    def recipe(self, name: str) -> Recipe:
        if name not in self._recipes:
            crown = self.labels.typical_width if self.plan.config.labels else 0
            self._recipes[name] = make_recipe(DETECTORS[name], self.plan.config, self.plan.survey, crown)
        return self._recipes[name]

    @cached_property
    def pinned(self) -> Path | None:
        """The model folder from which everything comes, when nothing is fitted."""
        config = self.plan.config
        return None if config.labels or config.fusion.adapt == "on" else given_model(config)

    def stored(self, name: str) -> dict[str, Any] | None:
        """A JSON file of the pinned model."""
        if not self.pinned or not (path := self.pinned / name).is_file():
            return None
        try:
            return dict(read_json(path))
        except (ValueError, TypeError) as error:
            raise ModelError(f"{path}: it is damaged ({error}). Copy the model folder again.") from error

    @property
    def aligns(self) -> bool:
        return bool(self.plan.survey.height_kind and self.plan.images and not self.pinned)

    @cached_property
    def extent(self) -> list[float]:
        """Of the survey, in longitude and latitude."""
        return list(self.plan.survey.frame.bounds_in(LON_LAT, Bounds.around(self.plan.survey.footprints)))

    @cached_property
    def pinned_shift(self) -> list[float]:
        """A stored shift belongs to the flight that it was measured on."""
        stored = self.stored("alignment.json")
        return stored["applied_m"] if stored and Bounds(*stored["extent"]).overlaps(Bounds(*self.extent)) else [0, 0]

    @cached_property
    def labels(self) -> "Labels":
        from crownflow.learning.label_files import read_labels

        path = Path(str(self.plan.config.labels))
        refuse_own_output(self.plan, path, "pseudo_labels")
        return read_labels(path, self.plan.survey.frame, Hints(**checked(self.plan, path).hints))

    @cached_property
    def sample(self) -> Windows:
        """The windows for pseudo-labels and for measuring the shift."""
        plan = self.plan
        heights = [box for _, box in plan.survey.covered(plan.survey.height_kind or "")]
        return pseudo_windows(heights, [source.bounds for source in plan.images], plan.batches, plan.config.seed)

    def windows(self, name: str, teacher: str) -> Windows:
        if teacher != LABELS:
            return self.sample
        if (name, teacher) not in self._windows:
            plan = self.plan
            self._windows[name, teacher] = label_windows(
                self.labels.plots, self.recipe(name).pixel, plan.batches, plan.config.seed
            )
        return self._windows[name, teacher]

    def ground(self, name: str) -> list[list[float]]:
        """Where the labels lie, as a model records it."""
        rows = [row for rows in self.windows(name, LABELS).values() for row in rows]
        return [[round(v, 6) for v in self.plan.survey.frame.bounds_in(LON_LAT, Bounds(*row[2:]))] for row in rows]

    def _overlap_warnings(self, taught: np.ndarray, cause: str) -> list[str]:
        from crownflow.learning.labelling import Labels
        from crownflow.survey.annotations import read_annotations

        if not self.plan.reference or not len(taught):
            return []
        path = str(self.plan.reference)
        scored = Labels.of(
            read_annotations(path, self.plan.survey.frame, Hints(**checked(self.plan, path).hints))
        ).plots
        i, j = shapely.STRtree(scored).query(taught := shapely.buffer(taught, -1), "intersects")
        shared = shapely.area(shapely.intersection(taught[i], scored[j])).sum()
        if shared <= MIN_SHARED_AREA:
            return []
        if (share := shared / shapely.area(scored).sum()) < INFLATING_SHARE:
            return [f"The model learned from labels on {share:.2%} of the reference's ground, too little to matter."]
        return [f"{INFLATED}: {cause}. Score it on other plots."]

    def check(self, name: str) -> list[str]:
        """Refuses a model or labels that cannot work, and returns warnings."""
        plan, config = self.plan, self.plan.config
        if not DETECTORS[name].learns:
            return [f"detector={name} does not learn, so `labels` is not used."] if config.labels else []
        recipe, warnings = self.recipe(name), []
        if LABELS in recipe.teachers:
            if not self.windows(name, LABELS) or not len(self.labels.shapes):
                raise SurveyError(
                    f"{config.labels}: no labelled tree lies inside the survey. Check the file and its CRS."
                )
            warnings += checked(plan, str(config.labels)).warnings
            warnings += self._overlap_warnings(
                self.labels.plots,
                "the labels and the reference cover the same ground, so the model is scored on trees that taught it",
            )
        if recipe.card:
            near = [box for box in map(Bounds._make, recipe.card.labelled_ground) if box.overlaps(Bounds(*self.extent))]
            areas = np.array([shapely.box(*plan.survey.frame.bounds_from(LON_LAT, box)) for box in near])
            warnings += self._overlap_warnings(
                areas,
                f"the model ({Path(config.model).name}) was trained on labels that lie on the ground of the reference",
            )
            has = plan.survey.colours | ({"height"} if plan.survey.height_kind else set())
            if not recipe.teachers and (unused := sorted(has - set(recipe.card.layers))):
                warnings.append(f"The model was not trained on {', '.join(unused)}, and does not look at it.")
        return warnings
