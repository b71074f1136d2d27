"""Cutting samples from a tile's layers and its labels, whether people or the detectors drew them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import shapely

from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import Layers
from crownflow.learning.samples import HEIGHT, Sample, pixel_boxes, stack
from crownflow.learning.windows import MAX_SIDE

if TYPE_CHECKING:  # planning imports this module, and may need neither GeoPandas, rasterio nor SciPy
    from crownflow.survey.vectors.annotations import Annotations

MIN_CONFIDENCE = 0.5  # a label below this only marks its place as doubtful
GUESSED_BOX_TRUST = 0.2
AROUND_LABELS = 3.0  # metres that count as labelled around each crown, when there are no plots


@dataclass(frozen=True)
class Labels:
    """Geometry in metres. Within `plots` and outside `doubtful`, what has no label is no tree."""

    shapes: np.ndarray
    confidence: np.ndarray
    plots: np.ndarray
    doubtful: np.ndarray

    @property
    def typical_width(self) -> float:
        """Of the crowns; 0 for points."""
        boxes = shapely.bounds(self.shapes)
        return float(np.median(boxes[:, 2:] - boxes[:, :2])) if len(boxes) else 0.0

    @property
    def plot_side(self) -> float:
        """Of a typical plot, or of the windows that it is cut into."""
        boxes = shapely.bounds(self.plots)
        return min(float(np.median((boxes[:, 2:] - boxes[:, :2]).max(axis=1))), MAX_SIDE) if len(boxes) else 0.0

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        """A crown that reaches into two windows counts once."""
        shapes, confidence, plots, doubtful = map(np.concatenate, zip(*(vars(part).values() for part in parts)))
        once = np.sort(np.unique(shapely.bounds(shapes).round(2), axis=0, return_index=True)[1])
        return cls(shapes[once], confidence[once], plots, doubtful)

    @classmethod
    def of(cls, annotations: "Annotations", doubtful: np.ndarray | None = None) -> "Labels":
        table = annotations.trees
        shapes = table.geometry.to_numpy()
        stated = "confidence" in table and table["confidence"].dtype.kind in "fi"
        confidence = table["confidence"].fillna(1).to_numpy(float).clip(0, 1) if stated else np.ones(len(table))
        plots = annotations.plots
        if plots is None:
            # Each cluster of labels is taken to be complete within its hull.
            clusters = shapely.get_parts(shapely.union_all(shapely.buffer(shapely.envelope(shapes), 15, quad_segs=2)))
            cluster, member = shapely.STRtree(shapes).query(clusters, "intersects")
            hulls = shapely.convex_hull(shapely.geometrycollections(shapes[member], indices=cluster))
            plots = shapely.buffer(hulls, AROUND_LABELS, quad_segs=2)
        return cls(shapes, confidence, plots, np.empty(0, object) if doubtful is None else doubtful)


def _guess_radii(points: np.ndarray, values: np.ndarray, grid: Grid) -> np.ndarray:
    """For labels that are points: how far the canopy, or else the green, reaches around each."""
    from scipy.spatial import KDTree

    red, green, blue, nir, height = values
    leafy = np.where(np.isnan(nir), 2 * green > 1.04 * (red + blue), nir > 1.25 * red)
    leafy = np.where(np.isnan(height), leafy, height > 2)
    radii, angles = np.arange(1.5, 8, 0.5), np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = radii[:, None] * np.exp(1j * angles)
    cells = grid.row_col(points[:, 0, None, None] + ring.real, points[:, 1, None, None] + ring.imag)
    reach = radii[0] + 0.5 * np.cumprod(leafy[cells].mean(axis=2) > 0.6, axis=1).sum(axis=1)
    to_neighbour = KDTree(points).query(points, [2])[0][:, 0]
    return np.minimum(reach, np.clip(0.6 * to_neighbour, 1.2, 6))


def ellipses_in(boxes: np.ndarray) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    centre, half = (boxes[:, None, :2] + boxes[:, None, 2:]) / 2, (boxes[:, None, 2:] - boxes[:, None, :2]) / 2
    return shapely.polygons(centre + half * np.column_stack([np.cos(angles), np.sin(angles)]))


def cut_sample(
    layers: Layers, window: Bounds, labels: Labels, pixel: float, shift: Shift = (0.0, 0.0), group: int = 0
) -> Sample | None:
    """None where nothing in the window is labelled."""
    from crownflow.layers.burning import burn

    grid = Grid.covering(window, pixel)
    values, area = stack(layers, grid, shift), shapely.box(*grid.bounds)
    inside = shapely.intersects(labels.shapes, area)
    shapes, confidence = labels.shapes[inside], labels.confidence[inside]
    boxes, is_point = shapely.bounds(shapes), shapely.get_dimensions(shapes) == 0
    if is_point.any():
        boxes[is_point] += _guess_radii(boxes[is_point, :2], values, grid)[:, None] * [-1, -1, 1, 1]
    is_box = is_point | (shapely.area(shapes) > 0.98 * (boxes[:, 2:] - boxes[:, :2]).prod(axis=1))
    # What fills nearly all of its plot is canopy that was cut off there, and no box around one crown.
    is_box &= is_point | (shapely.area(shapes) < 0.9 * window.area)
    outlines, sure = np.where(is_box, ellipses_in(boxes), shapes), confidence >= MIN_CONFIDENCE
    in_crown = burn(outlines[sure], grid)
    doubtful = np.concatenate([outlines[~sure], labels.doubtful[shapely.intersects(labels.doubtful, area)]])
    supervised = burn(labels.plots[shapely.intersects(labels.plots, area)], grid) & (in_crown | ~burn(doubtful, grid))
    supervised &= ~(np.isnan(values[0]) & np.isnan(values[HEIGHT]))
    if not supervised.any():
        return None
    guessed = burn(shapely.buffer(outlines[sure & is_point], 1.5, quad_segs=2), grid) & ~in_crown
    crowns = np.where(supervised & ~guessed, in_crown, np.nan).astype(np.float16)
    trust = np.column_stack([confidence, confidence * np.where(is_point, GUESSED_BOX_TRUST, 1)])[sure]
    return Sample(
        values=values.astype(np.float16),
        supervised=supervised,
        crowns=crowns,
        boxes=pixel_boxes(boxes[sure], grid),
        trust=trust.astype(np.float32),
        bounds=np.array(grid.bounds),
        group=np.array(group),
    )
