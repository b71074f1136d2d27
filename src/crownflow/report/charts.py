"""The numbers behind the report's charts. The template draws them; positions are shares of an axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MAX_BARS = 32
MAX_CURVE_POINTS = 300
Ticks = list[tuple[float, str]]


@dataclass(frozen=True)
class Histogram:
    edges: list[float]
    counts: list[int]  # the last bar also holds what lies beyond it
    open_ended: bool
    top: float
    x_ticks: Ticks
    y_ticks: Ticks
    median: float
    largest: float


@dataclass(frozen=True)
class Line:
    points: list[tuple[float, float]]
    x_ticks: Ticks
    y_ticks: Ticks


def _round_step(span: float, most: int) -> float:
    """1, 2 or 5 times a power of ten, so that at most `most` steps cover `span`."""
    power = 10.0 ** math.floor(math.log10(span / most))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power * most >= span)


def _ticks(end: float, step: float, start: float = 0) -> Ticks:
    span = end - start
    return [
        (index * step / span, f"{round(start + index * step, 9):,.10g}") for index in range(int(span / step + 1e-9) + 1)
    ]


def _bars(edges: np.ndarray, counts: np.ndarray, median: float, largest: float, open_ended: bool) -> Histogram:
    y_step = max(1, _round_step(counts.max(), 4))
    top = math.ceil(counts.max() / y_step) * y_step
    x_ticks, y_ticks = _ticks(edges[-1], _round_step(edges[-1], 8)), _ticks(top, y_step)
    return Histogram(edges.tolist(), counts.tolist(), open_ended, top, x_ticks, y_ticks, median, largest)


def histogram(values: np.ndarray) -> Histogram | None:
    """Of the known values, or None if there are none."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    median, high = np.percentile(known, [50, 99.9])
    width = _round_step(max(high, 1), MAX_BARS)
    edges = np.arange(int(max(high, 1) / width) + 2) * width
    counts = np.bincount((known / width).clip(0, len(edges) - 2).astype(int), minlength=len(edges) - 1)
    return _bars(edges, counts, float(median), float(known.max()), bool(known.max() >= edges[-1]))


def counted(edges: list[float], counts: list[int]) -> Histogram | None:
    """Of values already counted in equal bins from 0. The median and the largest are their bins' upper edges."""
    if not any(counts):
        return None
    median, largest = (edges[1 + np.searchsorted(np.cumsum(counts), share * sum(counts))] for share in (0.5, 1))
    return _bars(np.array(edges), np.array(counts), median, largest, open_ended=False)


def line(x: Sequence[float], y: Sequence[float]) -> Line:
    """The x axis starts at 0, and the y axis spans the values."""
    end, step = max(*x, 1), _round_step(max(max(y) - min(y), 0.01), 4)
    low = math.floor(min(y) / step) * step
    high = max(math.ceil(max(y) / step) * step, low + step)
    points = curve([value / end for value in x], [(value - low) / (high - low) for value in y])
    return Line(points, _ticks(end, max(1, _round_step(end, 5))), _ticks(high, step, low))


def curve(x: list[float], y: list[float]) -> list[tuple[float, float]]:
    """At most MAX_CURVE_POINTS of the points, with both ends."""
    kept = np.linspace(0, len(x) - 1, min(len(x), MAX_CURVE_POINTS)).round().astype(int)
    return [(x[index], y[index]) for index in kept]
