"""Whether heights can be what their folder and their classes say. All grids here have cells of 1 m.

The evidence is open ground: it is level, and nothing lies below it. A closed canopy has no such floor, so it passes.
"""

import numpy as np

from crownflow.layers.roofs import box_sum, near, planar

MIN_CELLS = 300
AT_ZERO = 1.0  # metres within which a floor is the ground
STANDING = 2.0  # metres above a floor, for a tree or a house
MIN_GROUND, MIN_FLOOR = 0.005, 0.03  # shares of the cells: that prove the ground is at 0, and that prove another floor
HIGHEST_GAP = 40.0  # metres; no canopy is that high even in its deepest gaps
MISCLASSIFIED, TWO_LEVELS = 0.1, 0.02  # shares of the cells with ground points
GROUND_REACH = 25  # metres from open ground, beyond which the terrain under a canopy is a guess
TALL = 15.0  # metres; gaps within a canopy are rarely as deep
MIN_HIDDEN_SHARE, MIN_HIDDEN_AREA = 0.3, 5000  # of the cells, or m²


def _smooth(heights: np.ndarray) -> np.ndarray:
    return planar(heights, ~np.isnan(heights), 1)


def _is_level(heights: np.ndarray, tolerance: float) -> np.ndarray:
    """Cells that are within so many metres of their four neighbours."""
    inner = heights[1:-1, 1:-1]
    sides = heights[:-2, 1:-1], heights[2:, 1:-1], heights[1:-1, :-2], heights[1:-1, 2:]
    return np.pad(np.logical_and.reduce([abs(side - inner) < tolerance for side in sides]), 1)


def _level(heights: np.ndarray) -> np.ndarray:
    return heights[_is_level(heights, 0.3)] if min(heights.shape) > 2 else np.empty(0)


def has_ground_at_zero(heights: np.ndarray) -> bool:
    """With something standing on it, and nothing much below it."""
    known = heights[~np.isnan(heights)]
    if not len(known):
        return False
    at_zero, low = (np.count_nonzero(abs(_level(heights)) < limit) for limit in (0.2, STANDING))
    standing, hanging = np.mean(known > STANDING), np.mean(known < -STANDING)
    return bool(at_zero > max(MIN_FLOOR * len(known), low / 2) and standing > 0.01 > hanging)


def ground_offset(heights: np.ndarray) -> float:
    """Metres at which the ground lies in what should be heights above it. 0 if it is there, or if nothing tells."""
    known, level = heights[~np.isnan(heights)], _level(heights)
    if len(known) < MIN_CELLS:
        return 0
    if len(level) > MIN_FLOOR * len(known):
        floor = float(np.percentile(level, 10))
        is_lowest = np.mean(known < floor - 1) < MIN_FLOOR and np.mean(abs(level - floor) < 0.5) > 0.25
        # Over a sunken floor, some roofs and crowns lie at 0 by chance.
        needed = 0.1 * len(level) if floor < 0 else MIN_GROUND * len(known)
        on_ground = np.count_nonzero(abs(level) < AT_ZERO / 2) > needed
        # With nothing on it, the floor may be a wide roof, a crop or a lake over its bed.
        if is_lowest and not on_ground and abs(floor) > AT_ZERO and np.mean(known > floor + STANDING) > 0.02:
            return floor
    lowest, median = np.percentile(known, [1, 50])
    at_zero = np.count_nonzero(abs(level) < AT_ZERO) > MIN_FLOOR * len(known)
    return float(lowest) if lowest > HIGHEST_GAP or (median < -STANDING and not at_zero) else 0


def are_swapped(heights: np.ndarray) -> bool:
    """Whether trees and houses hang down from the ground, and none stands on it."""
    known = heights[~np.isnan(heights)]
    hanging, standing = int(np.count_nonzero(known < -STANDING)), int(np.count_nonzero(known > STANDING / 2))
    return hanging > max(MIN_CELLS, len(known) // 20, 100 * standing) and _is_ragged(heights)


def _is_ragged(heights: np.ndarray) -> bool:
    """As crowns and houses are. A pit that was dug between two surveys has a smooth floor."""
    return bool(np.mean(_smooth(heights)[heights < -STANDING]) < 0.5 and np.nanpercentile(heights, 99) > -AT_ZERO)


def terrain_in(chm: np.ndarray) -> float:
    """The elevation of the ground if this canopy model is a surface model, and else 0. Zeros may be a collar."""
    surface = np.where(chm > 0, chm, np.float32(np.nan))
    known = surface[~np.isnan(surface)]
    if len(known) < MIN_CELLS or np.mean(known < STANDING) > MIN_GROUND:
        return 0
    if (lowest := float(np.percentile(known, 1))) > HIGHEST_GAP:
        return lowest
    from scipy import ndimage

    # A roof or a crown is narrower than this window, and terrain is not.
    base = ndimage.grey_opening(np.nan_to_num(chm, nan=np.inf), 2 * GROUND_REACH + 1)
    open_ground = _smooth(surface) & (surface - base < AT_ZERO) & (base > STANDING)
    is_terrain = np.count_nonzero(open_ground) > MIN_FLOOR * len(known) and np.mean(base[chm > 0] > STANDING) > 0.5
    return float(np.median(surface[open_ground])) if is_terrain else 0


def ground_class_is_wrong(ground: np.ndarray, bottom: np.ndarray, ground_tops: np.ndarray) -> bool:
    """Whether many ground points have other points far below them. `ground_tops` are the tops that are of class 2."""
    cells = int(np.count_nonzero(~np.isnan(ground)))
    if cells < MIN_CELLS / 10 or min(ground.shape) <= 2:
        return False
    floating = np.count_nonzero(ground - bottom > STANDING)
    # At a cliff, too, ground lies above ground, but the lower is not level.
    two_levels = np.count_nonzero((ground_tops - bottom > STANDING) & _is_level(bottom, 1.0))
    return bool(
        floating > max(MIN_CELLS / 10, MISCLASSIFIED * cells) or two_levels > max(MIN_CELLS / 10, TWO_LEVELS * cells)
    )


def ground_is_hidden(surface: np.ndarray, terrain: np.ndarray) -> bool:
    """Whether much of a surface lies far from open ground. `terrain` was found from that surface."""
    known = ~np.isnan(surface)
    low = surface - terrain < AT_ZERO
    even = planar(surface, low, 2, 0.15)  # over 4 m, where even a broad, smooth crown bends more
    # Between tall trees, rougher ground counts too.
    even |= planar(surface, low, 2, 0.3) & near(surface - terrain > TALL, 5)
    open_ground = box_sum(even.view(np.uint8), 2) >= 8
    hidden = np.count_nonzero(known & ~near(open_ground, GROUND_REACH))
    return bool(hidden > max(MIN_CELLS, min(MIN_HIDDEN_AREA, MIN_HIDDEN_SHARE * np.count_nonzero(known))))
