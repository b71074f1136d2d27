"""Trees of known species, from a file of points or polygons."""

from dataclasses import dataclass

import numpy as np
import shapely

from crownflow.errors import SurveyError
from crownflow.files import PathLike
from crownflow.survey.frame import Frame
from crownflow.survey.source import NO_HINTS, Hints, Source
from crownflow.survey.vectors.annotations import centres, read_annotations

BLOCK = 100.0  # metres; without plots, trees in such a square are held out together


@dataclass(frozen=True)
class KnownTrees:
    shapes: np.ndarray
    species: np.ndarray
    plot: np.ndarray  # a number that neighbouring trees share
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, rows: np.ndarray) -> "KnownTrees":
        return KnownTrees(self.shapes[rows], self.species[rows], self.plot[rows], self.warnings)

    def crowns(self, point_radius: float) -> np.ndarray:
        crowns, points = self.shapes.copy(), shapely.get_dimensions(self.shapes) == 0
        crowns[points] = shapely.buffer(crowns[points], point_radius)
        return crowns

    def on(self, sources: list[Source]) -> "KnownTrees":
        boxes = [shapely.box(*source.bounds) for source in sources]
        return self[np.unique(shapely.STRtree(self.shapes).query(boxes, "intersects")[1])]

    def at_most(self, count: int, seed: int) -> "KnownTrees":
        """The species take turns, so only the common ones lose trees."""
        order = np.random.default_rng(seed).permutation(len(self))
        order = order[np.argsort(self.species[order], kind="stable")]
        turn = np.arange(len(self)) - np.searchsorted(self.species[order], self.species[order])
        return self[np.sort(order[np.argsort(turn, kind="stable")[:count]])]


def _name(value: object) -> str:
    """A column of codes is read as floats when it has gaps."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else " ".join(str(value).split())


def read_known_trees(path: PathLike, frame: Frame, column: str, hints: Hints = NO_HINTS) -> KnownTrees:
    """The trees that state a species."""
    annotations = read_annotations(path, frame, hints)
    table = annotations.trees
    columns = [name for name in table.columns if name != table.geometry.name]
    found = column if column in columns else next((name for name in columns if name.lower() == column.lower()), None)
    if found is None:
        raise SurveyError(
            f"{path}: it has no column `{column}` (it has {', '.join(columns) or 'none'}). "
            "Set `classifier.column` to the column that names the species."
        )
    species = np.array([_name(value) for value in table[found].astype(object).where(table[found].notna(), "")], str)
    if not (species != "").any():
        raise SurveyError(f"{path}: the column `{found}` is empty. Fill in the species of some trees.")
    shapes = table.geometry.to_numpy()
    plot = np.unique(shapely.get_coordinates(centres(shapes)) // BLOCK, axis=0, return_inverse=True)[1].ravel()
    if len(members := annotations.plot_members()) > 1:
        for number, rows in enumerate(members, 1):
            plot[rows] = -number
    return KnownTrees(shapes, species, plot, annotations.warnings)[species != ""]
