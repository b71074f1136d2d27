"""The trees of a survey, batch by batch, with the columns that later steps worked out for them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from crownflow.files import PathLike, read_arrays, write_arrays
from crownflow.inventory.table import Trees

_UNKNOWN = {"f": np.nan, "i": -1, "U": ""}  # by kind of column


def save_columns(path: PathLike, tree_id: np.ndarray, **columns: np.ndarray) -> None:
    """Floats, signed integers or text for some trees. The others get NaN, -1 or "", which become null."""
    order = np.argsort(tree_id)
    ordered = {name: values[order] for name, values in (columns | {"tree_id": tree_id}).items()}
    write_arrays(path, ordered)


def joined(trees: Trees, columns: dict[str, np.ndarray]) -> Trees:
    known, wanted = columns["tree_id"], trees.tree_id
    rows = np.searchsorted(known, wanted)
    found = rows < len(known)
    found[found] = known[rows[found]] == wanted[found]
    added = {}
    for name, values in columns.items():
        if name != "tree_id":
            added[name] = np.full(len(trees), _UNKNOWN[values.dtype.kind], values.dtype)
            added[name][found] = values[rows[found]]
    return trees.with_columns(**added)


class Parts:
    """Can be gone through several times, and holds one batch of trees at a time."""

    def __init__(self, files: Sequence[Path], columns: Sequence[Path] = ()) -> None:
        self._files, self._columns = files, [read_arrays(path) for path in columns]

    def __iter__(self) -> Iterator[Trees]:
        for trees in map(Trees.load, self._files):
            for columns in self._columns:
                trees = joined(trees, columns)
            yield trees
