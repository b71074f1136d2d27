"""How well three trees line up: the alignment energy of Aval et al. (2018), from 0 to 1."""

import math

from crownflow.kernels import kernel


@kernel(inline="always")
def bend(ax: float, ay: float, bx: float, by: float) -> float:
    """The angle between the lines from a tree to two others, as a share of a right angle."""
    return math.atan2(abs(ax * by - ay * bx), abs(ax * bx + ay * by)) / (math.pi / 2)


@kernel(inline="always")
def height_difference(own: float, first: float, second: float) -> float:
    """NaN if a height is unknown."""
    return (abs(own - first) + abs(own - second)) / (2 * max(own, first, second, 1e-6))
