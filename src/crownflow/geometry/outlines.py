"""Many polygons without holes, each with its own number of corners, in two arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_ON_AXIS = 1e-6  # metres


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


@dataclass(frozen=True)
class Outlines:
    """Polygon `i` is `corners[starts[i] : starts[i + 1]]`: x and y, anticlockwise, the first corner not repeated."""

    corners: np.ndarray
    starts: np.ndarray

    @classmethod
    def from_counts(cls, corners: np.ndarray, counts: np.ndarray) -> "Outlines":
        return cls(corners, _starts(counts))

    @classmethod
    def from_rings(cls, rings: np.ndarray) -> "Outlines":
        """From (polygon, corner, 2), where all have as many corners."""
        return cls.from_counts(rings.reshape(-1, 2), np.full(len(rings), rings.shape[1]))

    @classmethod
    def from_polygons(cls, polygons: np.ndarray) -> "Outlines":
        """From shapely's, without holes. A ring repeats its first corner, and an outline does not."""
        import shapely

        counts = shapely.get_num_coordinates(polygons)
        return cls.from_counts(np.delete(shapely.get_coordinates(polygons), np.cumsum(counts) - 1, axis=0), counts - 1)

    @classmethod
    def empty(cls) -> "Outlines":
        return cls(np.empty((0, 2), np.float32), np.zeros(1, np.int64))

    @classmethod
    def join(cls, parts: Sequence["Outlines"]) -> "Outlines":
        corners = np.concatenate([part.corners for part in parts])
        return cls.from_counts(corners, np.concatenate([part.counts for part in parts]))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.corners[start:end] for start, end in pairwise(self.starts))

    def __getitem__(self, rows: np.ndarray | slice) -> "Outlines":
        counts = self.counts[rows]
        starts = _starts(counts)
        moves = np.repeat(self.starts[:-1][rows] - starts[:-1], counts)
        return Outlines(self.corners.take(np.arange(starts[-1]) + moves, axis=0), starts)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    def per_corner(self, values: np.ndarray) -> np.ndarray:
        """A value for each polygon, repeated for each of its corners."""
        return np.repeat(values, self.counts, axis=0)

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """From a value for each corner to one for each polygon, such as their `np.maximum`."""
        return operation.reduceat(values, self.starts[:-1])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.reduce(np.add, values.astype(np.float64)) / self.counts

    def moved(self, xy: np.ndarray) -> "Outlines":
        """By (polygon, 2) distances."""
        return Outlines(self.corners + self.per_corner(xy), self.starts)

    def scaled(self, factor: np.ndarray | float) -> "Outlines":
        """About the origin, by one factor or by one for each polygon."""
        factors = self.per_corner(factor)[:, None] if isinstance(factor, np.ndarray) else factor
        return Outlines((self.corners * factors).astype(self.corners.dtype, copy=False), self.starts)

    def stretched(self, low: np.ndarray, high: np.ndarray) -> "Outlines":
        """So that each reaches (polygon, 2) `low` west and south of the origin, and `high` east and north of it.

        Each quadrant has its own scale. With a corner wherever an edge crosses an axis, a valid polygon stays valid.
        """
        split, boxes = self._split_at_axis(0)._split_at_axis(1), self.boxes
        shrink, grow = split.per_corner(low / -boxes[:, :2]), split.per_corner(high / boxes[:, 2:])
        corners = split.corners * np.where(split.corners < 0, shrink, grow)
        return Outlines(corners.astype(self.corners.dtype), split.starts)

    def _split_at_axis(self, axis: int) -> "Outlines":
        here, after = self.corners, self._following()
        ends = np.sort([here[:, axis], after[:, axis]], axis=0)
        edges = np.flatnonzero((ends[0] < -_ON_AXIS) & (ends[1] > _ON_AXIS))
        share = here[edges, axis] / (here[edges, axis] - after[edges, axis])
        crossings = here[edges] + share[:, None] * (after[edges] - here[edges])
        crossings[:, axis] = 0
        return Outlines(
            np.insert(here, edges + 1, crossings, axis=0), self.starts + np.searchsorted(edges, self.starts)
        )

    def _following(self) -> np.ndarray:
        """The next corner of each corner's polygon."""
        after = np.roll(self.corners, -1, axis=0)
        after[self.starts[1:] - 1] = self.corners[self.starts[:-1]]
        return after

    @property
    def boxes(self) -> np.ndarray:
        """(polygon, 4) left, bottom, right, top."""
        return np.column_stack([self.reduce(end, xy) for end in (np.minimum, np.maximum) for xy in self.corners.T])

    @property
    def area(self) -> np.ndarray:
        """Exact only near the origin."""
        here, after = self.corners.astype(np.float64), self._following()
        return self.reduce(np.add, here[:, 0] * after[:, 1] - here[:, 1] * after[:, 0]) / 2

    def polygons(self) -> np.ndarray:
        """As shapely's."""
        import shapely

        if not len(self):
            return np.empty(0, object)
        return shapely.polygons(shapely.linearrings(self.corners, indices=self.per_corner(np.arange(len(self)))))
