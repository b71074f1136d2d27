"""The bounded set of windows that training looks at, however large the survey is."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import shapely

from crownflow.survey.grid import Bounds
from crownflow.survey.tiling import HALO, Tile

MAX_SIDE = 2 * HALO - 6  # metres, so that a window lies in the halo of the tile that holds its centre
PSEUDO_WINDOWS, PSEUDO_AREA = 96, 200_000  # at most so many, and so many square metres
MAX_LABELLED_PIXELS = 64e6
Windows = dict[str, list[list[float]]]  # by batch: the tile's index, the plot's number, and the four bounds


def split(bounds: Bounds, side: float = MAX_SIDE) -> list[Bounds]:
    xs, ys = (
        np.linspace(low, high, math.ceil((high - low) / side) + 1).tolist() for low, high in (bounds[::2], bounds[1::2])
    )
    return [Bounds(xs[i], ys[j], xs[i + 1], ys[j + 1]) for i in range(len(xs) - 1) for j in range(len(ys) - 1)]


def _within_budget(windows: list[Bounds], area: float, count: int, seed: int) -> list[int]:
    order = np.random.default_rng(seed).permutation(len(windows))[:count]
    used = np.cumsum([windows[index].area for index in order])
    return sorted(order[: 1 + int((used < area).sum())].tolist())


def _by_batch(windows: Sequence[tuple[int, Bounds]], batches: dict[str, list[Tile]]) -> Windows:
    """Each window goes to the tile with which it shares most."""
    places = [(batch, index, tile) for batch, tiles in batches.items() for index, tile in enumerate(tiles)]
    tree = shapely.STRtree([shapely.box(*tile.core) for _, _, tile in places])
    found = defaultdict(list)
    for plot, window in windows:
        near = [places[i] for i in sorted(tree.query(shapely.box(*window))) if places[i][2].core.overlaps(window)]
        if near:
            batch, index, tile = max(near, key=lambda place: place[2].core.clip(window).area)
            found[batch].append([index, plot, *map(float, window.clip(tile.padded))])
    return dict(found)


def _shared(first: Sequence[Bounds], second: Sequence[Bounds]) -> list[Bounds]:
    """Rectangles around the connected parts of what both cover."""
    one, other = (shapely.union_all([shapely.box(*bounds) for bounds in layer]) for layer in (first, second))
    return [Bounds(*part.bounds) for part in shapely.get_parts(shapely.intersection(one, other)) if part.area > 1]


def _pieces(first: Sequence[Bounds], second: Sequence[Bounds]) -> list[Bounds]:
    """Windows that mostly lie in both layers."""
    pieces = [piece for part in _shared(first, second) for piece in split(part)]
    centres = shapely.points(np.reshape([piece.centre for piece in pieces], (-1, 2)))
    covered = [set(shapely.STRtree(shapely.box(*zip(*layer))).query(centres)[0].tolist()) for layer in (first, second)]
    return [pieces[index] for index in sorted(covered[0] & covered[1])]


def pseudo_windows(heights: list[Bounds], images: list[Bounds], batches: dict[str, list[Tile]], seed: int) -> Windows:
    """Where there is height. Ground with imagery too comes first, and the rest gets its share."""
    both = _pieces(heights, images) if images else []
    alone = _pieces(heights, heights)
    if both:
        seen = set(
            shapely.STRtree(shapely.box(*zip(*both))).query(shapely.points([p.centre for p in alone]))[0].tolist()
        )
        alone = [piece for index, piece in enumerate(alone) if index not in seen]
    share = max(0.6, len(both) / (len(both) + len(alone))) if both else 0
    chosen = [
        pieces[index]
        for pieces, part in ((both, share), (alone, 1 - share))
        for index in _within_budget(pieces, part * PSEUDO_AREA, math.ceil(part * PSEUDO_WINDOWS), seed)
    ]
    return _by_batch(list(enumerate(chosen)), batches)


def label_windows(plots: np.ndarray, pixel: float, batches: dict[str, list[Tile]], seed: int) -> Windows:
    pieces = [
        (number, piece)
        for number, plot in enumerate(plots)
        for piece in split(Bounds(*plot.bounds))
        if plot.intersects(shapely.box(*piece))
    ]
    placed = [(batch, row) for batch, rows in _by_batch(pieces, batches).items() for row in rows]
    found = defaultdict(list)
    for index in _within_budget(
        [Bounds(*row[2:]) for _, row in placed], MAX_LABELLED_PIXELS * pixel**2, len(placed), seed
    ):
        found[placed[index][0]].append(placed[index][1])
    return dict(found)
