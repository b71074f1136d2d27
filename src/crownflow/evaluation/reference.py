"""A reference as scoring needs it: in arrays, which take a third of the memory of its table of shapes."""

from dataclasses import dataclass

import numpy as np
import shapely

from crownflow.evaluation.crowns import in_chunks
from crownflow.evaluation.tables import TreeMap
from crownflow.survey.frame import Frame
from crownflow.survey.vectors.annotations import Annotations


@dataclass(frozen=True)
class Reference:
    trees: TreeMap
    plots: np.ndarray  # without `has_plots`, the hull of the trees
    has_plots: bool
    members: list[np.ndarray]  # the rows of each plot's trees
    plot_names: np.ndarray
    frame: Frame
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, mapped: Annotations) -> "Reference":
        plots = np.array([_hull(mapped.trees.geometry.to_numpy())]) if mapped.plots is None else mapped.plots
        names = np.array(range(1, len(plots) + 1) if mapped.plot_names is None else mapped.plot_names).astype(str)
        trees, has_plots = TreeMap.from_table(mapped.trees), mapped.plots is not None
        return cls(trees, plots, has_plots, mapped.plot_members(), names, mapped.frame, mapped.warnings)


def _hull(shapes: np.ndarray) -> shapely.Geometry:
    hulls = []
    for _, chunk in in_chunks(shapes):
        corners = shapely.get_coordinates(chunk)
        # A line holds the corners without making an object of each; it needs two.
        hulls.append(shapely.convex_hull(shapely.linestrings(np.vstack([corners, corners[:1]]))))
    return shapely.convex_hull(shapely.geometrycollections(hulls))
