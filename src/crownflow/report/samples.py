"""Choosing the areas that the map shows in full. The limits bound the report's size and time for any survey."""

import math
from itertools import pairwise

import numpy as np

from crownflow.geometry.grid import Bounds
from crownflow.report.run import Run

MAX_AREAS = 60
MAX_TREES = 30_000
MAX_AREA = 500_000  # square metres
MAX_RASTER_PIXELS = 2_500_000  # of each result raster
MAX_IMAGE_PIXELS = 12_000_000  # read from the imagery
MAX_SIDE = 250  # metres
MIN_WHOLE_AREAS = 4  # the limits leave room for this many areas of full size


def _area_limit(run: Run) -> float:
    """Square metres."""
    image_limits = (MAX_IMAGE_PIXELS * source.pixel**2 for source in run.imagery if source.pixel)
    return min(MAX_AREA, MAX_RASTER_PIXELS * run.pixel**2, *image_limits)


def _edges(low: float, high: float, side: float) -> np.ndarray:
    return np.linspace(low, high, math.ceil((high - low) / side) + 1).round()


def _candidates(run: Run, side: float, points: list[np.ndarray]) -> tuple[list[Bounds], np.ndarray]:
    """The tiles' cores cut into pieces, and (piece, set) counts of each set of (point, 2) coordinates."""
    by_x = [xy[np.argsort(xy[:, 0])].T.copy() for xy in points]
    pieces, counts = [], []
    for core, _ in run.tiles:
        y_edges = _edges(core.bottom, core.top, side)
        for left, right in pairwise(_edges(core.left, core.right, side).tolist()):
            strips = [y[slice(*np.searchsorted(x, [left, right]))] for x, y in by_x]
            counts.append(np.column_stack([np.histogram(strip, y_edges)[0] for strip in strips]))
            pieces += [Bounds(left, bottom, right, top) for bottom, top in pairwise(y_edges.tolist())]
    return pieces, np.vstack(counts)


def choose_areas(run: Run, trees: np.ndarray, matches: np.ndarray) -> tuple[list[Bounds], bool]:
    """Well-stocked areas far apart, those with a reference first; and whether they cover the whole survey."""
    if not run.tiles:
        return [], True
    room = _area_limit(run)
    side = max(2, min(MAX_SIDE, math.isqrt(int(room / MIN_WHOLE_AREAS))))
    pieces, counts = _candidates(run, side, [trees, matches])
    centres = np.array([piece.centre for piece in pieces])
    areas = np.array([piece.area for piece in pieces])
    load = counts.max(axis=1)
    interest = np.sqrt(counts[:, 0] + 1e-3) + 1e6 * np.sqrt(counts[:, 1])
    distance = np.full(len(pieces), 1e9)
    chosen: list[int] = []
    open_pieces, tree_room = np.ones(len(pieces), bool), MAX_TREES
    while open_pieces.any() and len(chosen) < MAX_AREAS:
        best = int(np.where(open_pieces, interest * distance, -1).argmax())
        chosen.append(best)
        room, tree_room = room - areas[best], tree_room - load[best]
        distance = np.minimum(distance, np.hypot(*(centres - centres[best]).T))
        open_pieces[best] = False
        open_pieces &= (areas <= room) & (load <= tree_room)
    return [pieces[index] for index in chosen], len(chosen) == len(pieces)
