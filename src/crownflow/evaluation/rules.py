"""The rules of scoring, applied plot by plot."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import shapely
from scipy.sparse import csr_array

from crownflow.evaluation.tables import Crowns, TreeMap, in_chunks
from crownflow.geometry.boxes import shared_areas
from crownflow.geometry.matching import Pairs, heaviest_pairs, most_pairs, pairs_by_overlap, pairs_within
from crownflow.survey.vectors.annotations import rows_by_group

WIDEST_RADIUS = 25.0  # metres, of a crown
Rule = Literal["iou", "outline", "distance", "crown"]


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
    """Pair (crown, 4) boxes for the largest total overlap; a pair counts above `min_iou`."""
    matches = []
    for plot, rows, truth in zip(plots, _touching(found, plots), members):
        boxes = np.vstack([_clipped(chunk, plot) for _, chunk in in_chunks(found[rows])])
        kept = ~np.isnan(boxes[:, 0])
        rows, boxes, true_boxes = rows[kept], boxes[kept], reference[truth]
        pairs, iou = pairs_by_overlap(boxes, true_boxes)
        i, j = pairs.found, pairs.reference
        overlap = shared_areas(boxes[i], true_boxes[j])
        real = np.flatnonzero(overlap > 0)
        chosen = real[heaviest_pairs(i[real], j[real], overlap[real], (len(rows), len(truth)))]
        hits = pairs[chosen[iou[chosen] > min_iou]]
        matches.append(PlotMatch(rows, truth, np.ones(len(rows), bool), pairs[iou > min_iou], hits, boxes))
    return matches


def _clipped(boxes: np.ndarray, plot: shapely.Geometry) -> np.ndarray:
    """NaN where no area is left."""
    shapely.prepare(plot)
    shapes = shapely.box(*boxes.T)
    cut = ~shapely.contains(plot, shapes)
    shapes[cut] = shapely.intersection(shapes[cut], plot)
    return np.where(shapely.area(shapes)[:, None] > 0, shapely.bounds(shapes), np.nan)


def match_outlines(
    found: Crowns, reference: Crowns, plots: np.ndarray, members: list[np.ndarray], min_iou: float
) -> list[PlotMatch]:
    """Pair the polygons themselves for the largest total IoU; a pair counts above `min_iou`."""
    matches = []
    for plot, rows, truth in zip(plots, _touching(found.boxes, plots), members):
        ours, theirs = shapely.intersection(found.shapes(rows), plot), reference.shapes(truth)
        kept = shapely.area(ours) > 0
        rows, ours = rows[kept], ours[kept]
        i, j = shapely.STRtree(theirs).query(ours, "intersects")
        shared = shapely.area(shapely.intersection(ours[i], theirs[j]))
        iou = shared / (shapely.area(ours)[i] + reference.area[truth[j]] - shared)
        pairs, real = Pairs(i, j, 1 - iou), np.flatnonzero(iou > 0)
        chosen = real[heaviest_pairs(i[real], j[real], iou[real], (len(rows), len(truth)))]
        hits, inside = pairs[chosen[iou[chosen] > min_iou]], np.ones(len(rows), bool)
        matches.append(PlotMatch(rows, truth, inside, pairs[iou > min_iou], hits, shapely.bounds(ours)))
    return matches


def match_whole_crowns(
    found: TreeMap, reference: TreeMap, plots: np.ndarray, members: list[np.ndarray], min_iou: float, *, outlines: bool
) -> list[PlotMatch]:
    """No crown is cut at a plot's edge. A pair counts where the reference's centre lies, any other tree at its own."""
    assert found.crowns is not None and reference.crowns is not None
    wide = shapely.buffer(plots, WIDEST_RADIUS, quad_segs=2)
    around = _touching(reference.xy, wide)
    if outlines:
        matches = match_outlines(found.crowns, reference.crowns, wide, around, min_iou)
    else:
        matches = match_boxes(found.crowns.boxes, reference.crowns.boxes, wide, around, min_iou)
    counted = []
    for match, truth, inner in zip(matches, members, _touching(found.xy, plots)):
        counts, inside = np.isin(match.reference, truth), np.isin(match.found, inner)
        inside[match.hits.found] = counts[match.hits.reference]
        candidates, hits = (
            Pairs(pairs.found, np.cumsum(counts)[pairs.reference] - 1, pairs.misfit)[counts[pairs.reference]]
            for pairs in (match.candidates, match.hits)
        )
        counted.append(PlotMatch(match.found, match.reference[counts], inside, candidates, hits, match.boxes))
    return counted


def match_points(
    found: TreeMap, reference: TreeMap, plots: np.ndarray, members: list[np.ndarray], limit: float, *, open_edge: bool
) -> list[PlotMatch]:
    """The most pairs within `limit`, at the least total distance. With `open_edge`, trees outside may be hits."""
    within = _touching(found.xy, plots)
    matches = []
    for inner, truth in zip(within, members):
        rows = np.arange(len(found)) if open_edge else inner
        ours, theirs = found.xy[rows], reference.xy[truth]
        matches.append(_nearest(rows, inner, truth, pairs_within(ours, theirs, limit)))
    return matches


def match_in_crowns(
    found: TreeMap, reference: TreeMap, plots: np.ndarray, members: list[np.ndarray]
) -> list[PlotMatch]:
    """The most pairs of a found point in a reference crown or, without those, of a stem in a found crown."""
    within = _touching(found.xy, plots)
    if reference.crowns is not None:
        theirs, ours = reference.crowns.holding(found.xy)
    else:
        assert found.crowns is not None
        ours, theirs = found.crowns.holding(reference.xy)
    partners = csr_array((np.ones(len(ours), bool), (theirs, ours)), shape=(len(reference), len(found)))
    matches = []
    for inner, truth in zip(within, members):
        j, row = (indices.astype(np.int64) for indices in partners[truth].nonzero())
        rows = np.union1d(inner, row)
        distance = np.hypot(*(found.xy[row] - reference.xy[truth[j]]).T)
        matches.append(_nearest(rows, inner, truth, Pairs(np.searchsorted(rows, row), j, distance)))
    return matches


def _nearest(rows: np.ndarray, inner: np.ndarray, truth: np.ndarray, pairs: Pairs) -> PlotMatch:
    chosen = most_pairs(pairs.found, pairs.reference, pairs.misfit, (len(rows), len(truth)))
    return PlotMatch(rows, truth, np.isin(rows, inner), pairs, pairs[chosen])


def _touching(places: np.ndarray, plots: np.ndarray) -> list[np.ndarray]:
    """For each plot, the rows of the (tree, 2) points or (tree, 4) boxes that touch it."""
    found_in, rows = [], []
    for start, chunk in in_chunks(places):
        shapes = shapely.points(chunk) if places.shape[1] == 2 else shapely.box(*chunk.T)
        plot, row = shapely.STRtree(shapes).query(plots, "intersects")
        found_in.append(plot)
        rows.append(start + row)
    return rows_by_group(np.concatenate(found_in), np.concatenate(rows), len(plots))
