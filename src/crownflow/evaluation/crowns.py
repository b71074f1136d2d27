"""Crowns as well-known binary, which takes a third of the memory of shapely's objects."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import shapely

from crownflow.geometry.boxes import touching_pairs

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
    def join(cls, parts: list["Crowns"]) -> "Crowns":
        binary = pa.chunked_array([chunk for part in parts for chunk in part.binary.chunks], pa.binary())
        return cls(binary, np.vstack([part.boxes for part in parts]), np.concatenate([part.area for part in parts]))

    @classmethod
    def of(cls, shapes: np.ndarray) -> "Crowns":
        # Arrow's own pool would not reuse the memory that shapes have left.
        pool = pa.system_memory_pool()
        chunks = [pa.array(shapely.to_wkb(chunk), pa.binary(), memory_pool=pool) for _, chunk in in_chunks(shapes)]
        return cls(pa.chunked_array(chunks), shapely.bounds(shapes), shapely.area(shapes))

    def shapes(self, rows: np.ndarray) -> np.ndarray:
        return shapely.from_wkb(np.asarray(self.binary.take(rows)))

    def holding(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the crowns and of the (point, 2) positions, for each point in a crown or on its edge."""
        crown, point = touching_pairs(self.boxes, np.hstack([xy, xy]))
        inside = np.zeros(len(crown), bool)
        for start, binary in in_chunks(self.binary):
            pairs = np.flatnonzero((crown >= start) & (crown < start + len(binary)))
            inside[pairs] = shapely.intersects_xy(shapely.from_wkb(binary)[crown[pairs] - start], xy[point[pairs]])
        return crown[inside], point[inside]

    def touching(self, areas: np.ndarray) -> np.ndarray:
        """The rows of the crowns that intersect any of the areas."""
        near = np.unique(touching_pairs(self.boxes, shapely.bounds(areas))[0])
        return near[np.unique(shapely.STRtree(areas).query(self.shapes(near), "intersects")[0])]
