"""The tree table that every detector returns. It needs only numpy, so that jobs start fast."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from crownflow.files import PathLike, read_arrays, write_arrays

RAYS = 16
ANGLES = np.arange(RAYS) * (2 * np.pi / RAYS)
DIRECTIONS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
MIN_REACH = 0.1  # metres from a tree's point to its outline, so that the crown is valid and holds the point
ID_STEP = 0.05  # metres
_ID_BITS = 26  # two of these stay below 2**53, which JSON readers and spreadsheets hold exactly


@dataclass(frozen=True)
class Trees:
    """One row a tree, in metres of the survey's frame. Unknown heights are NaN.

    `outline` is (tree, RAYS, 2): corners relative to the tree's point, anticlockwise and star-shaped around it, so
    every crown is one valid polygon that holds its point. `extra` holds further columns of numbers or text.
    """

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    score: np.ndarray
    outline: np.ndarray
    extra: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def empty(cls) -> "Trees":
        return cls(np.empty(0), np.empty(0), np.empty(0), np.empty(0), np.empty((0, RAYS, 2), np.float32))

    @classmethod
    def discs(cls, x: np.ndarray, y: np.ndarray, radius: np.ndarray, height: np.ndarray, score: np.ndarray) -> "Trees":
        outline = np.maximum(radius, MIN_REACH)[:, None, None] * DIRECTIONS
        return cls(x, y, height, score, outline.astype(np.float32))

    @classmethod
    def join(cls, parts: Sequence["Trees"]) -> "Trees":
        parts = [part for part in parts if len(part)] or [parts[0] if parts else cls.empty()]
        columns = [np.concatenate(values) for values in zip(*(part._columns() for part in parts))]
        x, y, height, score, outline = columns
        extra = {name: np.concatenate([part.extra[name] for part in parts]) for name in parts[0].extra}
        return cls(x, y, height, score, outline, extra)

    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.x, self.y, self.height, self.score, self.outline

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: np.ndarray | slice) -> "Trees":
        x, y, height, score, outline = (values[rows] for values in self._columns())
        return Trees(x, y, height, score, outline, {name: values[rows] for name, values in self.extra.items()})

    def with_columns(self, **columns: np.ndarray) -> "Trees":
        return replace(self, extra=self.extra | columns)

    @property
    def tree_id(self) -> np.ndarray:
        """From the position alone, so it survives reruns. It repeats only 3,355 km away."""
        col, row = (np.floor(values / ID_STEP + 0.25).astype(np.int64) % 2**_ID_BITS for values in (self.x, self.y))
        return row << _ID_BITS | col

    @property
    def corners(self) -> np.ndarray:
        """(tree, RAYS, 2) map coordinates of the outlines."""
        return self.outline + np.column_stack([self.x, self.y])[:, None]

    @property
    def boxes(self) -> np.ndarray:
        """(tree, 4) left, bottom, right, top."""
        corners = self.corners
        return np.hstack([corners.min(axis=1), corners.max(axis=1)])

    @property
    def area(self) -> np.ndarray:
        here = self.outline.astype(np.float64)
        after = np.roll(here, -1, axis=1)
        return (here[..., 0] * after[..., 1] - here[..., 1] * after[..., 0]).sum(axis=1) / 2

    @property
    def diameter(self) -> np.ndarray:
        """Of the circle with the crown's area."""
        return 2 * np.sqrt(self.area / np.pi)

    def fitted_to(self, boxes: np.ndarray) -> "Trees":
        """Outlines stretched to the boxes. Each side scales about the tree's point, which keeps the star shape."""
        point = np.column_stack([self.x, self.y])
        low, high = np.maximum(point - boxes[:, :2], MIN_REACH), np.maximum(boxes[:, 2:] - point, MIN_REACH)
        shrink, grow = low / -self.outline.min(axis=1), high / self.outline.max(axis=1)
        outline = self.outline * np.where(self.outline < 0, shrink[:, None], grow[:, None])
        return replace(self, outline=outline.astype(np.float32))

    def save(self, path: PathLike) -> None:
        columns = dict(zip(("x", "y", "height", "score", "outline"), self._columns())) | self.extra
        write_arrays(path, columns)

    @classmethod
    def load(cls, path: PathLike) -> "Trees":
        columns = read_arrays(path)
        x, y, height, score, outline = (columns.pop(name) for name in ("x", "y", "height", "score", "outline"))
        return cls(x, y, height, score, outline, columns)
