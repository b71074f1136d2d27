"""The numbers behind the report's charts. The template draws them; positions are shares of an axis."""

import math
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


def _round_step(span: float, most: int) -> float:
    """1, 2 or 5 times a power of ten, so that at most `most` steps cover `span`."""
    power = 10.0 ** math.floor(math.log10(span / most))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power * most >= span)


def _ticks(end: float, step: float) -> Ticks:
    return [(index * step / end, f"{index * step:,.10g}") for index in range(int(end / step + 1e-9) + 1)]


def histogram(values: np.ndarray) -> Histogram | None:
    """Of the known values, or None if there are none."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    median, high = np.percentile(known, [50, 99.9])
    width = _round_step(max(high, 1), MAX_BARS)
    edges = np.arange(int(max(high, 1) / width) + 2) * width
    counts = np.bincount((known / width).clip(0, len(edges) - 2).astype(int), minlength=len(edges) - 1)
    y_step = max(1, _round_step(counts.max(), 4))
    top = math.ceil(counts.max() / y_step) * y_step
    return Histogram(
        edges=edges.tolist(),
        counts=counts.tolist(),
        open_ended=bool(known.max() >= edges[-1]),
        top=top,
        x_ticks=_ticks(edges[-1], _round_step(edges[-1], 8)),
        y_ticks=_ticks(top, y_step),
        median=float(median),
        largest=float(known.max()),
    )


def curve(x: list[float], y: list[float]) -> list[tuple[float, float]]:
    """At most MAX_CURVE_POINTS of the points, with both ends."""
    kept = np.linspace(0, len(x) - 1, min(len(x), MAX_CURVE_POINTS)).round().astype(int)
    return [(x[index], y[index]) for index in kept]
