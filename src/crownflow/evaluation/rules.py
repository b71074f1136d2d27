"""The three rules of scoring, applied plot by plot."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import shapely

from crownflow.evaluation.tables import TreeMap
from crownflow.geometry.assignment import heaviest_pairs, most_pairs
from crownflow.geometry.boxes import shared_areas
from crownflow.geometry.matching import Pairs, pairs_by_overlap, pairs_within
from crownflow.survey.vectors.annotations import rows_by_group

Rule = Literal["iou", "distance", "crown"]


@dataclass(frozen=True)
class PlotMatch:
    """`found` and `reference` are rows of the two maps. Found trees that are not `inside` count only as hits."""

    found: np.ndarray
    reference: np.ndarray
    inside: np.ndarray
    candidates: Pairs
    hits: Pairs
    boxes: np.ndarray | None = None  # of the found trees, clipped to the plot


def match_boxes(
    found: np.ndarray, reference: np.ndarray, plots: np.ndarray, members: list[np.ndarray], min_iou: float
) -> list[PlotMatch]:
    """Pair the crowns' boxes for the largest total overlap; a pair counts above `min_iou`."""
    envelopes = shapely.envelope(found)
    matches = []
    for plot, rows, truth in zip(plots, _touching(envelopes, plots), members):
        clipped = envelopes[rows]
        shapely.prepare(plot)
        cut = ~shapely.contains(plot, clipped)
        clipped[cut] = shapely.intersection(clipped[cut], plot)
        kept = shapely.area(clipped) > 0
        rows, clipped = rows[kept], clipped[kept]
        boxes, true_boxes = shapely.bounds(clipped), shapely.bounds(reference[truth])
        pairs, iou = pairs_by_overlap(boxes, true_boxes)
        i, j = pairs.found, pairs.reference
        overlap = shared_areas(boxes[i], true_boxes[j])
        real = np.flatnonzero(overlap > 0)
        chosen = real[heaviest_pairs(i[real], j[real], overlap[real], (len(rows), len(truth)))]
        hits = pairs[chosen[iou[chosen] > min_iou]]
        matches.append(PlotMatch(rows, truth, np.ones(len(rows), bool), pairs[iou > min_iou], hits, boxes))
    return matches


def match_points(
    found: TreeMap, reference: TreeMap, plots: np.ndarray, members: list[np.ndarray], limit: float, *, open_edge: bool
) -> list[PlotMatch]:
    """The most pairs within `limit`, at the least total distance. With `open_edge`, trees outside may be hits."""
    within = _touching(found.points, plots)
    matches = []
    for inner, truth in zip(within, members):
        rows = np.arange(len(found)) if open_edge else inner
        ours, theirs = shapely.get_coordinates(found.points[rows]), shapely.get_coordinates(reference.points[truth])
        matches.append(_nearest(rows, inner, truth, pairs_within(ours, theirs, limit)))
    return matches


def match_in_crowns(
    found: TreeMap, reference: TreeMap, plots: np.ndarray, members: list[np.ndarray]
) -> list[PlotMatch]:
    """The most pairs of a found point in a reference crown or, without those, of a stem in a found crown."""
    within = _touching(found.points, plots)
    ours = found.crowns if reference.crowns is None else found.points
    theirs = reference.points if reference.crowns is None else reference.crowns
    index = shapely.STRtree(ours)
    matches = []
    for inner, truth in zip(within, members):
        j, row = index.query(theirs[truth], "intersects")
        rows = np.union1d(inner, row)
        distance = shapely.distance(found.points[row], reference.points[truth[j]])
        matches.append(_nearest(rows, inner, truth, Pairs(np.searchsorted(rows, row), j, distance)))
    return matches


def _nearest(rows: np.ndarray, inner: np.ndarray, truth: np.ndarray, pairs: Pairs) -> PlotMatch:
    chosen = most_pairs(pairs.found, pairs.reference, pairs.misfit, (len(rows), len(truth)))
    return PlotMatch(rows, truth, np.isin(rows, inner), pairs, pairs[chosen])


def _touching(geometry: np.ndarray, plots: np.ndarray) -> list[np.ndarray]:
    plot, row = shapely.STRtree(geometry).query(plots, "intersects")
    return rows_by_group(plot, row, len(plots))
