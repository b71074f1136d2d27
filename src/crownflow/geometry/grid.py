"""Rectangles and pixel grids. Coordinates are metres; every grid is anchored at the CRS's origin."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from affine import Affine

_SNAP_TOLERANCE = 1e-6  # of a step, so that rounding noise does not add a row of cells

BLOCK = 256  # points at a time, so that their indices stay in the processor's cache
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


class Bounds(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float

    @classmethod
    def around(cls, rectangles: Iterable[Iterable[float]]) -> "Bounds":
        lefts, bottoms, rights, tops = zip(*rectangles)
        return cls(min(lefts), min(bottoms), max(rights), max(tops))

    @property
    def width(self) -> float:
        return self.right - self.left

    @property
    def height(self) -> float:
        return self.top - self.bottom

    @property
    def area(self) -> float:
        return self.width * self.height

    @property
    def centre(self) -> tuple[float, float]:
        return (self.left + self.right) / 2, (self.bottom + self.top) / 2

    def buffer(self, distance: float) -> "Bounds":
        return Bounds(self.left - distance, self.bottom - distance, self.right + distance, self.top + distance)

    def scale(self, factor: float) -> "Bounds":
        return Bounds(*(value * factor for value in self))

    def overlaps(self, other: "Bounds") -> bool:
        """Whether the two share some area; a common edge is not enough."""
        return (
            self.left < other.right and other.left < self.right and self.bottom < other.top and other.bottom < self.top
        )

    def clip(self, other: "Bounds") -> "Bounds":
        return Bounds(
            max(self.left, other.left),
            max(self.bottom, other.bottom),
            min(self.right, other.right),
            min(self.top, other.top),
        )

    def steps(self, step: float) -> tuple[int, int, int, int]:
        """The multiples of `step` that enclose the rectangle, in the order of its fields."""
        left, bottom = (math.floor(value / step + _SNAP_TOLERANCE) for value in self[:2])
        right, top = (math.ceil(value / step - _SNAP_TOLERANCE) for value in self[2:])
        return left, bottom, max(right, left + 1), max(top, bottom + 1)

    def snap(self, step: float) -> "Bounds":
        return Bounds(*(count * step for count in self.steps(step)))

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Half-open, so that a point on a shared edge belongs to exactly one rectangle."""
        return (x >= self.left) & (x < self.right) & (y >= self.bottom) & (y < self.top)


@dataclass(frozen=True)
class Grid:
    """North-up pixels. `col0` and `row0` count pixels east and south of the origin."""

    col0: int
    row0: int
    width: int
    height: int
    pixel: float

    @classmethod
    def covering(cls, bounds: Bounds, pixel: float, *, multiple: int = 1) -> "Grid":
        """The smallest grid over `bounds` whose edges lie on multiples of `multiple` pixels."""
        left, bottom, right, top = (count * multiple for count in bounds.steps(pixel * multiple))
        return cls(left, -top, right - left, top - bottom, pixel)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.col0, -self.row0 - self.height, self.col0 + self.width, -self.row0).scale(self.pixel)

    @property
    def transform(self) -> Affine:
        return Affine(self.pixel, 0, self.col0 * self.pixel, 0, -self.pixel, -self.row0 * self.pixel)

    def xy(self, row: np.ndarray, col: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map coordinates of pixel centres. Fractions are allowed."""
        return (np.float64(self.col0 + 0.5) + col) * self.pixel, -(np.float64(self.row0 + 0.5) + row) * self.pixel

    def row_col(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels that hold the points, moved to the nearest edge pixel when outside."""
        row = np.floor(-y / self.pixel).astype(np.int64) - self.row0
        col = np.floor(x / self.pixel).astype(np.int64) - self.col0
        return row.clip(0, self.height - 1), col.clip(0, self.width - 1)

    def overlap(self, other: "Grid") -> "Grid | None":
        col0, row0 = max(self.col0, other.col0), max(self.row0, other.row0)
        width = min(self.col0 + self.width, other.col0 + other.width) - col0
        height = min(self.row0 + self.height, other.row0 + other.height) - row0
        return Grid(col0, row0, width, height, self.pixel) if width > 0 and height > 0 else None

    def slices(self, inner: "Grid") -> tuple[slice, slice]:
        """Where `inner`, which has the same pixel size, lies in this grid's arrays."""
        row, col = inner.row0 - self.row0, inner.col0 - self.col0
        return slice(row, row + inner.height), slice(col, col + inner.width)

    def pad(self, pixels: int) -> "Grid":
        return Grid(
            self.col0 - pixels, self.row0 - pixels, self.width + 2 * pixels, self.height + 2 * pixels, self.pixel
        )

    def blocks(self, size: int) -> list["Grid"]:
        """Pieces of at most `size` pixels a side."""
        return [
            Grid(
                self.col0 + col, self.row0 + row, min(size, self.width - col), min(size, self.height - row), self.pixel
            )
            for row in range(0, self.height, size)
            for col in range(0, self.width, size)
        ]

    def pixels(self, metres: float) -> int:
        """A length as a whole number of pixels, at least one."""
        return max(1, round(metres / self.pixel))


def regrid(values: np.ndarray, source: Grid, target: Grid, fill: float = np.nan) -> np.ndarray:
    """Crop and pad (..., row, col) values to another grid of the same pixel size."""
    out = np.full((*values.shape[:-2], *target.shape), fill, values.dtype)
    if shared := source.overlap(target):
        out[(..., *target.slices(shared))] = values[(..., *source.slices(shared))]
    return out


def disc(radius: float, pixel: float) -> np.ndarray:
    """(cell, 2) steps in row and column to every cell within `radius` metres, nearest first."""
    reach = int(radius / pixel)
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    distance = np.hypot(*steps.T) * pixel
    return steps[np.argsort(distance, kind="stable")][: np.count_nonzero(distance <= radius)]


def ring(inner: float, outer: float, count: int, pixel: float) -> np.ndarray:
    """(count, 2) steps to cells that are spread evenly over a ring, as the seeds of a sunflower are."""
    radius = np.sqrt(inner**2 + (outer**2 - inner**2) * (np.arange(count) + 0.5) / count)
    angle = np.arange(count) * GOLDEN_ANGLE
    return np.rint(np.column_stack([np.sin(angle), np.cos(angle)]) * radius[:, None] / pixel).astype(np.int64)


def around(
    values: np.ndarray, grid: Grid, x: np.ndarray, y: np.ndarray, steps: np.ndarray, beyond: float = np.nan
) -> np.ndarray:
    """(point, step) values at those steps from each point's cell, and `beyond` past the grid's edge."""
    reach = int(abs(steps).max())
    padded = np.pad(values, reach, constant_values=beyond)
    row, col = grid.row_col(x, y)
    width, out = padded.shape[1], np.empty((len(row), len(steps)), values.dtype)
    centres, offsets = (row + reach) * width + col + reach, steps @ (width, 1)
    for start in range(0, len(row), BLOCK):
        padded.take(centres[start : start + BLOCK, None] + offsets, out=out[start : start + BLOCK], mode="clip")
    return out


def known_mean(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Of each row of (point, step) values; NaN where none is known."""
    count = np.count_nonzero(known, axis=1)
    return np.divide(np.where(known, values, 0).sum(axis=1), count, out=np.full(len(count), np.nan), where=count > 0)
