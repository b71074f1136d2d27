"""For each tree of either survey, what the other shows at its place: by height, or else by the looks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from crownflow.geometry.grid import Bounds, Grid, around, disc, known_mean
from crownflow.layers.store import UNKNOWN
from crownflow.postprocess.change.flight import Flight, View
from crownflow.postprocess.change.flight_files import FlightFiles

GROWTH_SHARE, GROWTH_RADII = 0.4, (1.5, 2.5)  # of the crown's radius, and its limits in metres
SIMILAR_DENSITY = 0.75  # from this ratio on, two surveys see tops alike
NEIGHBOUR = 1.0  # metres above a top; a higher cell of its own survey is another tree's
Both = tuple[np.ndarray, np.ndarray]

REACH = 4.0  # metres around a top
TOP_SHARE, TOP_RADII = 0.3, (1.0, 2.0)  # of the crown's radius, and its limits: a high return this near is the tree
FALL_SHARE, FALL_LIMITS = 0.4, (1.5, 8.0)  # of a tree's height, and metres: a lesser drop is pruning, or chance
TALL_FALL_SHARE = 0.3  # a sparse survey can miss this much of a tall spire
SAPLING_SHARE = 0.35  # of its later height; a tree that was lower still is new
NO_CHANCE, GOOD_CHANCE = 0.02, 0.1
REMNANT_SHARE, POST_AREA = 0.08, 1.5  # of the high returns that the tree would give, and m²
MIN_COVERED = 0.6
SAME_SURFACE = 1.5  # metres

INNER_SHARE, INNER_RADII = 0.7, (1.0, 4.0)  # of the crown's radius, and its limits in metres
STANDING_COVER, ABSENT_COVER = 0.4, 0.1  # share of that part which is canopy in the other survey
MIN_RADIUS = 1.5  # metres; a smaller crown in an image may be a shrub, or lean out of its place
LIKE_CANOPY, UNLIKE_CANOPY = 1.0, 2.5  # standard deviations of the canopy's own looks
Looks = Sequence[
    Sequence[float]
]  # the median and the standard deviation of the canopy's greenness, and of its brightness

MARGIN = 12.0  # metres around a tile's core; with the largest shift, still within the halo
Judged = dict[str, np.ndarray]


def expected_top(heights: np.ndarray, returns: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The highest of (tree, cell) heights, on average, had only the share `kept` of the returns been recorded.

    A denser survey comes nearer to each true top, which would pass for growth.
    """
    order = np.argsort(np.where(returns > 0, -heights, np.inf), axis=1)
    heights, returns = (np.take_along_axis(values, order, axis=1) for values in (heights, returns))
    stays = np.where(returns > 0, kept[:, None], 0)
    is_top = stays * np.cumprod(np.column_stack([np.ones(len(kept)), 1 - stays[:, :-1]]), axis=1)
    total = is_top.sum(axis=1)
    return np.divide((is_top * np.nan_to_num(heights)).sum(axis=1), total, np.full(len(kept), np.nan), where=total > 0)


def top_difference(
    heights: Both, returns: Both, distance: np.ndarray, top: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Own survey less the other. Arrays are (tree, cell), for cells at the ascending `distance` from each top."""
    totals = [np.count_nonzero(values, axis=1) + 1.0 for values in returns]
    cells = slice(np.count_nonzero(distance <= GROWTH_RADII[1]))
    # Stop short of a taller neighbour, whose flank would pass for the top.
    taller = np.where(heights[0][:, cells] > top + NEIGHBOUR, distance[cells], np.inf).min(axis=1)
    reach = np.minimum((GROWTH_SHARE * radius).clip(*GROWTH_RADII), taller - 0.75)
    tops = []
    for side in (0, 1):
        counted = returns[side][:, cells] * (distance[cells] <= reach[:, None])
        highest = np.fmax.reduce(np.where(counted > 0, heights[side][:, cells], np.nan), axis=1).astype(np.float64)
        ratio = totals[1 - side] / totals[side]
        rows = ratio < SIMILAR_DENSITY
        highest[rows] = expected_top(heights[side][rows, cells], counted[rows], ratio[rows])
        tops.append(highest)
    return tops[0] - tops[1]


class Verdict(IntEnum):
    UNSEEN = 0  # it has no data there
    STANDING = 1
    ABSENT = 2
    TOO_FEW_RETURNS = 3
    UNDER_ANOTHER = 4
    UNCLEAR_IMAGE = 5


REASONS = {  # for which a tree is `unsure`
    Verdict.UNSEEN: "only one survey covers it",
    Verdict.TOO_FEW_RETURNS: "too few returns to tell",
    Verdict.UNDER_ANOTHER: "under a taller crown in the other survey",
    Verdict.UNCLEAR_IMAGE: "the imagery does not settle it",
}


# Judging trees by the height of both surveys around their tops.
# If a tree stands in both, the high returns around its top fall to the two surveys as by the throw of a coin, which is
# weighted by their densities. Going outwards from the top, a long run of returns from one survey alone is no chance.


@dataclass(frozen=True)
class Cells:
    """(tree, cell) values of one survey, from each top outwards."""

    height: np.ndarray  # NaN without data
    returns: np.ndarray  # 1 in every cell of a raster
    built: np.ndarray

    @classmethod
    def of(cls, view: View, xy: np.ndarray, steps: np.ndarray) -> "Cells":
        def at(name: str, beyond: float) -> np.ndarray:
            return around(view[name], view.grid, xy[:, 0], xy[:, 1], steps, beyond)

        height = at("nhm", np.nan)
        return cls(
            height, at("count", 0) if "count" in view else np.ones(height.shape, np.uint8), at("buildings", 0) == 1
        )


def _fall(height: np.ndarray) -> np.ndarray:
    """The least drop that means the end of a tree."""
    return np.maximum((FALL_SHARE * height).clip(*FALL_LIMITS), TALL_FALL_SHARE * height)


def _run(own: np.ndarray, other: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (tree, cell) masks of high returns: how far away the other survey's first is, and the own ones before it."""
    first = np.where(other.any(axis=1), distance[other.argmax(axis=1)], np.inf)
    return first, np.count_nonzero(own & (distance < first[:, None]), axis=1)


def judge_by_height(
    xy: np.ndarray,
    height: np.ndarray,
    radius: np.ndarray,
    own: View,
    other: View,
    *,
    is_later: bool,
    max_growth: float,
    foliage: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The verdict on each tree of the survey `own`, and the growth of its top from the earlier survey to the later.

    `foliage` is how readily the other survey's crowns return a pulse, as a share of this one's: less when leaf-off.
    """
    steps = disc(REACH, own.grid.pixel)
    distance, top = np.hypot(*steps.T) * own.grid.pixel, height[:, None].astype(np.float32)
    here, there = Cells.of(own, xy, steps), Cells.of(other, xy, steps)
    both = ~np.isnan(here.height - there.height)
    # A house in a tree's place is no crown, but a crown that was taken for a roof is one.
    house = there.built & ~here.built & (abs(there.height - here.height) > SAME_SURFACE)
    ours, theirs = both & (here.returns > 0), both & (there.returns > 0)
    seen = foliage * np.count_nonzero(theirs, axis=1)
    own_odds = np.count_nonzero(ours, axis=1) / np.maximum(seen + np.count_nonzero(ours, axis=1), 1)

    def chance_above(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, run = _run(ours & (here.height >= level), theirs & ~house & (there.height >= level), distance)
        return first, own_odds ** np.maximum(run - 1, 0)  # the top itself was chosen for being high

    if is_later:
        level = np.minimum(np.maximum(SAPLING_SHARE * top, top - max_growth), (1 - TALL_FALL_SHARE) * top)
        overtopped = _fall(there.height)
    else:
        level, overtopped = top - _fall(top), np.full_like(top, max_growth)
    first, chance = chance_above(level)
    chance = np.minimum(chance, chance_above(np.minimum(level, SAPLING_SHARE * top))[1])  # a clearing tells sooner
    top_radius = (TOP_SHARE * radius).clip(*TOP_RADII)
    near = (distance <= top_radius[:, None]) & ~np.isnan(here.height)
    stands = (first <= top_radius) | ((chance >= GOOD_CHANCE) & (first <= radius + 1))
    # A lamp post or a wire that stood in the crown is not the tree.
    own_high, other_high = (
        np.count_nonzero(measured & (cells.height >= level), axis=1)
        for measured, cells in ((ours, here), (theirs, there))
    )
    remnant = (other_high * own_odds < REMNANT_SHARE * own_high * (1 - own_odds)) & (
        other_high * own.grid.pixel**2 <= POST_AREA
    )
    remnant &= other_high > 0
    stands, chance = stands & ~remnant, np.where(remnant, 0, chance)
    cases = [
        (Verdict.UNDER_ANOTHER, stands & (known_mean(there.height - top > overtopped, near & both) > 0.75)),
        (Verdict.STANDING, stands),
        (Verdict.UNSEEN, ~(known_mean(both, near) >= MIN_COVERED) | np.isnan(height)),
        (Verdict.ABSENT, chance <= NO_CHANCE),
    ]
    verdict = np.select([case for _, case in cases], [name for name, _ in cases], Verdict.TOO_FEW_RETURNS)
    rise = top_difference(
        (here.height, there.height), (here.returns * both, there.returns * both), distance, top, radius
    )
    growth = rise if is_later else -rise
    # A standing tree cannot have changed by more, so such a figure is a neighbour's flank or a gap.
    return verdict, np.where((growth <= max_growth) & (-growth <= _fall(height)), growth, np.nan)


# Judging trees where one survey has no height: by the other's canopy, and by the looks of the place in both images.
# A detector misses trees and finds shrubs, so a missing crown proves nothing by itself. The place must also have looked
# like a crown in one image, and like open, lit ground in the other. Looks are measured against each image's own canopy,
# which takes out the camera, the sun and the season.


def planes_of(view: View) -> tuple[np.ndarray, np.ndarray]:
    """Greenness and brightness; NaN without imagery."""
    return view["ndvi" if "ndvi" in view else "greenness"], view["shadow"]


def canopy_looks(samples: np.ndarray) -> Looks | None:
    """From the (2, cell) planes under a survey's canopy."""
    if not (known := samples[:, ~np.isnan(samples).any(axis=0)]).size:
        return None
    low, median, high = np.percentile(known, [16, 50, 84], axis=1)
    return np.column_stack([median, np.maximum((high - low) / 2, 0.005)]).round(4).tolist()


def _against_canopy(
    view: View, looks: Looks | None, xy: np.ndarray, steps: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """(2, tree): how much greener and brighter each place is than the canopy, in standard deviations."""
    scores = np.full((2, len(xy)), np.nan)
    for score, plane, (median, spread) in zip(scores, planes_of(view), looks or ()):
        values = around(plane, view.grid, xy[:, 0], xy[:, 1], steps)
        score[:] = (known_mean(values, inside & ~np.isnan(values)) - median) / spread
    return scores


def judge_by_image(
    xy: np.ndarray, radius: np.ndarray, own: View, other: View, looks: Sequence[Looks | None]
) -> np.ndarray:
    """The verdict on each tree of the survey `own`. `looks` are those of its canopy and of the other's."""
    steps = disc(INNER_RADII[1], own.grid.pixel)
    inside = np.hypot(*steps.T) * own.grid.pixel <= (INNER_SHARE * radius).clip(*INNER_RADII)[:, None]
    canopy = around(other["canopy"], other.grid, xy[:, 0], xy[:, 1], steps, UNKNOWN)
    cover = known_mean(canopy == 1, inside & (canopy != UNKNOWN))
    (green, bright), (other_green, other_bright) = (
        _against_canopy(view, its, xy, steps, inside) for view, its in zip((own, other), looks)
    )
    # A survey with heights alone has no looks, and needs none.
    was_crown = (radius >= MIN_RADIUS) & (np.isnan(green) | ((green > -LIKE_CANOPY) & (bright < UNLIKE_CANOPY)))
    paler, brighter = np.nan_to_num(green) - other_green, other_bright - np.nan_to_num(bright)
    is_open = np.isnan(other_green) | (
        (paler.clip(0) + brighter.clip(0) >= UNLIKE_CANOPY) & (other_bright > -LIKE_CANOPY)
    )
    cases = [
        (Verdict.UNSEEN, known_mean(canopy != UNKNOWN, inside) < MIN_COVERED),
        (Verdict.STANDING, cover >= STANDING_COVER),
        (Verdict.ABSENT, (cover <= ABSENT_COVER) & was_crown & is_open),
    ]
    return np.select([case for _, case in cases], [name for name, _ in cases], Verdict.UNCLEAR_IMAGE)


def _judge(
    own: View, other: View, core: Bounds, max_growth: float, differences: Mapping[str, Any], *, is_later: bool
) -> Judged:
    trees = own.flight.trees_in(core)
    moved = own.flight.own_grid(own.grid).bounds  # by whole cells, as the layers are
    xy = np.column_stack([trees.x, trees.y]) + np.subtract(own.grid.bounds[:2], moved[:2])
    radius, verdict, growth = trees.diameter / 2, np.full(len(trees), Verdict.UNSEEN), np.full(len(trees), np.nan)
    if len(trees) and "nhm" in own and "nhm" in other:
        foliage = min(1 / differences["foliage"] if is_later else differences["foliage"], 1)
        verdict, growth = judge_by_height(
            xy, trees.height, radius, own, other, is_later=is_later, max_growth=max_growth, foliage=foliage
        )
    # Only a tile with imagery has the layer `green`.
    if (rest := verdict == Verdict.UNSEEN).any() and ("green" in own or "green" in other):
        looks = differences["looks"][:: 1 if is_later else -1]
        verdict[rest], growth[rest] = judge_by_image(xy[rest], radius[rest], own, other, looks), np.nan
    return {
        "is_later": np.full(len(trees), is_later),
        "tree_id": trees.tree_id,
        "verdict": verdict.astype(np.int8),
        "growth": np.where(verdict == Verdict.STANDING, growth, np.nan),
    }


def judge_tiles(later: FlightFiles, earlier: FlightFiles, differences: Mapping[str, Any], max_growth: float) -> Judged:
    """`differences` is what `measure_shift` found."""
    flights, parts = (Flight(later), Flight(earlier, differences["applied_shift_m"])), []
    for core in later.cores:
        now, then = (flight.view(Grid.covering(core.buffer(MARGIN), later.pixel)) for flight in flights)
        parts.append(_judge(now, then, core, max_growth, differences, is_later=True))
        parts.append(_judge(then, now, core, max_growth, differences, is_later=False))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
