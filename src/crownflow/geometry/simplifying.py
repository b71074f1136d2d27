"""Kernels that thin out the corners of a line, and that check what is left of a ring."""

import numpy as np

from crownflow.kernels import kernel


@kernel()
def _squared_distance(line: np.ndarray, first: int, last: int, x: float, y: float) -> float:
    """From a place to the straight piece between two corners."""
    across, down = line[last, 0] - line[first, 0], line[last, 1] - line[first, 1]
    x, y = x - line[first, 0], y - line[first, 1]
    along, length = x * across + y * down, across**2 + down**2
    if along <= 0:
        return x**2 + y**2
    if along >= length:
        return (x - across) ** 2 + (y - down) ** 2
    return (x * down - y * across) ** 2 / length


@kernel()
def douglas_peucker(line: np.ndarray, kept: np.ndarray, tolerance: float) -> None:
    """Marks further corners as `kept`, until the line through them is within `tolerance` of all the others.

    Both ends must be marked. Ties go by position, so a stretch keeps the same corners from either end.
    """
    first = 0
    while first < len(line) - 1:
        last = first + 1
        while not kept[last]:
            last += 1
        # Measured from the same end, whichever way the line runs, so that rounding is alike too.
        start, end = (
            (first, last) if (line[first, 0], line[first, 1]) < (line[last, 0], line[last, 1]) else (last, first)
        )
        farthest, record = -1, (tolerance**2, np.inf, np.inf)
        for corner in range(first + 1, last):
            x, y = line[corner, 0], line[corner, 1]
            candidate = (_squared_distance(line, start, end, x, y), x, y)
            if candidate > record:
                farthest, record = corner, candidate
        if farthest < 0:
            first = last
        else:
            kept[farthest] = True


@kernel()
def _turn(ring: np.ndarray, first: int, second: int, third: int) -> float:
    across, down = ring[second, 0] - ring[first, 0], ring[second, 1] - ring[first, 1]
    return across * (ring[third, 1] - ring[first, 1]) - down * (ring[third, 0] - ring[first, 0])


@kernel()
def is_simple(ring: np.ndarray) -> bool:
    """Whether no two edges cross or touch, but for neighbours at their common corner. The last corner is the first."""
    edges = len(ring) - 1
    for a in range(edges):
        left, right = min(ring[a, 0], ring[a + 1, 0]), max(ring[a, 0], ring[a + 1, 0])
        top, bottom = min(ring[a, 1], ring[a + 1, 1]), max(ring[a, 1], ring[a + 1, 1])
        for b in range(a + 2, edges if a else edges - 1):
            if max(ring[b, 0], ring[b + 1, 0]) < left or min(ring[b, 0], ring[b + 1, 0]) > right:
                continue
            if max(ring[b, 1], ring[b + 1, 1]) < top or min(ring[b, 1], ring[b + 1, 1]) > bottom:
                continue
            b_meets_a = _turn(ring, a, a + 1, b) * _turn(ring, a, a + 1, b + 1) <= 0
            if b_meets_a and _turn(ring, b, b + 1, a) * _turn(ring, b, b + 1, a + 1) <= 0:
                return False
    return True


@kernel()
def winding(ring: np.ndarray, x: float, y: float, margin: float) -> int:
    """1 inside a ring that turns from x towards y, -1 for the other way; 0 outside or within `margin` of it."""
    turns = 0
    for a in range(len(ring) - 1):
        if _squared_distance(ring, a, a + 1, x, y) < margin**2:
            return 0
        x0, y0, x1, y1 = ring[a, 0], ring[a, 1], ring[a + 1, 0], ring[a + 1, 1]
        if (y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0):
            turns += 1 if y1 > y0 else -1
    return turns
