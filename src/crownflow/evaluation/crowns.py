"""Crowns as well-known binary, which takes a third of the memory of shapely's objects."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import shapely

CHUNK = 20_000  # shapes that are objects at a time


def in_chunks(values: np.ndarray | pa.ChunkedArray) -> Iterator[tuple[int, np.ndarray]]:
    """Each with the row at which it starts. Without rows there is one empty chunk."""
    return ((start, np.asarray(values[start : start + CHUNK])) for start in range(0, max(len(values), 1), CHUNK))


@dataclass(frozen=True)
class Crowns:
    binary: pa.ChunkedArray
    boxes: np.ndarray
    area: np.ndarray

    @classmethod
    def from_chunks(cls, chunks: Iterable[np.ndarray]) -> "Crowns":
        parts = [(pa.array(shapely.to_wkb(c), pa.binary()), shapely.bounds(c), shapely.area(c)) for c in chunks]
        binary, boxes, areas = zip(*parts)
        return cls(pa.chunked_array(binary), np.vstack(boxes), np.concatenate(areas))

    @classmethod
    def of(cls, shapes: np.ndarray) -> "Crowns":
        return cls.from_chunks(chunk for _, chunk in in_chunks(shapes))

    def shapes(self, rows: np.ndarray) -> np.ndarray:
        return shapely.from_wkb(np.asarray(self.binary.take(rows)))

    def touching(self, index: shapely.STRtree) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the crowns and of the shapes in `index`, for each pair that intersects."""
        crowns, others = [], []
        for start, binary in in_chunks(self.binary):
            crown, other = index.query(shapely.from_wkb(binary), "intersects")
            crowns.append(start + crown)
            others.append(other)
        return np.concatenate(crowns), np.concatenate(others)
