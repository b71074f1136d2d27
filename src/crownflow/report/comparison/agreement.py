"""How far detectors find the same trees."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from crownflow.files import PathLike
from crownflow.geometry.matching import mutually_nearest
from crownflow.inventory.table import Trees


@dataclass(frozen=True)
class Tops:
    """The little that is kept of every tree."""

    xy: np.ndarray
    radius: np.ndarray
    height: np.ndarray

    @classmethod
    def read(cls, files: Iterable[PathLike]) -> "Tops":
        columns = np.vstack([np.column_stack([t.x, t.y, t.diameter / 2, t.height]) for t in map(Trees.load, files)])
        return cls(columns[:, :2], columns[:, 2], columns[:, 3])

    def __len__(self) -> int:
        return len(self.xy)


def partners(first: Tops, second: Tops) -> tuple[np.ndarray, np.ndarray]:
    """The rows of tops that are each other's nearest, within the mean of their crown radii."""
    pairs = mutually_nearest(first.xy, second.xy)
    pairs = pairs[pairs.misfit <= (first.radius[pairs.found] + second.radius[pairs.reference]) / 2]
    return pairs.found, pairs.reference


def agreement(tops: dict[str, Tops]) -> tuple[list[dict[str, Any]], dict[str, np.ndarray]]:
    """A row for each pair of detectors, and for each tree the number of other detectors that lack it."""
    pairs, lacking = [], {name: np.full(len(found), len(tops) - 1) for name, found in tops.items()}
    for first, second in combinations(tops, 2):
        ours, theirs = partners(tops[first], tops[second])
        lacking[first][ours] -= 1
        lacking[second][theirs] -= 1
        total = len(tops[first]) + len(tops[second])
        share = round(2 * len(ours) / total, 3) if total else None
        pairs.append({"detectors": [first, second], "shared": len(ours), "agreement": share})
    return pairs, lacking
