"""Judging trees by the height of both surveys around their tops.

If a tree stands in both, the high returns around its top fall to the two surveys as by the throw of a coin, which is
weighted by their densities. Going outwards from the top, a long run of returns from one survey alone is no chance.
"""

from dataclasses import dataclass

import numpy as np

from crownflow.geometry.sampling import around, disc, known_mean
from crownflow.postprocess.change.flight import View
from crownflow.postprocess.change.growth import top_difference
from crownflow.postprocess.change.verdicts import Verdict

REACH = 4.0  # metres around a top
TOP_SHARE, TOP_RADII = 0.3, (1.0, 2.0)  # of the crown's radius, and its limits: a high return this near is the tree
FALL_SHARE, FALL_LIMITS = 0.4, (1.5, 8.0)  # of a tree's height, and metres: a lesser drop is pruning, or chance
TALL_FALL_SHARE = 0.3  # a sparse survey can miss this much of a tall spire
SAPLING_SHARE = 0.35  # of its later height; a tree that was lower still is new
NO_CHANCE, GOOD_CHANCE = 0.02, 0.1
REMNANT_SHARE, POST_AREA = 0.08, 1.5  # of the high returns that the tree would give, and m²
MIN_COVERED = 0.6
SAME_SURFACE = 1.5  # metres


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
