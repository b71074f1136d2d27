"""Judging trees where one survey has no height: by the other's canopy, and by the looks of the place in both images.

A detector misses trees and finds shrubs, so a missing crown proves nothing by itself. The place must also have looked
like a crown in one image, and like open, lit ground in the other. Looks are measured against each image's own canopy,
which takes out the camera, the sun and the season.
"""

from collections.abc import Sequence

import numpy as np

from crownflow.geometry.sampling import around, disc, known_mean
from crownflow.layers.store import UNKNOWN
from crownflow.postprocess.change.flight import View
from crownflow.postprocess.change.verdicts import Verdict

INNER_SHARE, INNER_RADII = 0.7, (1.0, 4.0)  # of the crown's radius, and its limits in metres
STANDING_COVER, ABSENT_COVER = 0.4, 0.1  # share of that part which is canopy in the other survey
MIN_COVERED = 0.6
MIN_RADIUS = 1.5  # metres; a smaller crown in an image may be a shrub, or lean out of its place
LIKE_CANOPY, UNLIKE_CANOPY = 1.0, 2.5  # standard deviations of the canopy's own looks
Looks = Sequence[
    Sequence[float]
]  # the median and the standard deviation of the canopy's greenness, and of its brightness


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
