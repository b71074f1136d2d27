"""The constant shift between a register and the trees that were found."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import pdtrc

from crownflow.geometry.alignment import Shift
from crownflow.geometry.matching import pairs_within

MAX_STEMS = 20_000
STEP, SCATTER = 0.5, 1.5  # metres: between the shifts that are tried, and of a top about its stem
MIN_VOTES = 6
MAX_CHANCE = 3e-6  # of so many votes for one shift by chance; some hundreds of shifts are tried
MAX_RIVAL = 0.8  # share of the best shift's excess; in an orchard, a shift by one tree fits nearly as well


def register_shift(stems: np.ndarray, tops: np.ndarray, max_shift: float) -> Shift | None:
    """Metres east and north from (point, 2) stems to tops, or None where no shift stands out.

    Every pair within reach votes for its offset. True pairs agree, and the others scatter.
    """
    stems = stems[:: max(1, -(-len(stems) // MAX_STEMS))]
    if not len(stems) or not len(tops):
        return None
    reach = max(max_shift, 4 * SCATTER)  # some wrong shifts must be tried, to know what chance gives
    pairs = pairs_within(tops, stems, reach + SCATTER)
    if len(offsets := tops[pairs.found] - stems[pairs.reference]) < MIN_VOTES:
        return None
    steps = np.arange(-int(reach / STEP), int(reach / STEP) + 1) * STEP
    tried = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    tried = tried[np.hypot(*tried.T) <= reach]
    votes = KDTree(offsets).query_ball_point(tried, SCATTER, return_length=True)
    best, chance = tried[votes.argmax()], votes.mean()
    excess, rival = votes.max() - chance, votes[np.hypot(*(tried - best).T) > 3 * SCATTER].max() - chance
    if pdtrc(votes.max() - 1, chance) > MAX_CHANCE or rival > MAX_RIVAL * excess:
        return None
    for _ in range(10):
        best = np.median(offsets[np.hypot(*(offsets - best).T) <= 1.5 * SCATTER], axis=0)
    return (round(float(best[0]), 2), round(float(best[1]), 2)) if np.hypot(*best) <= max_shift else None
