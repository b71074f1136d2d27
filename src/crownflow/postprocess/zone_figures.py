"""What stems, the register and change add to each of the user's zones."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from crownflow.inventory.zones import members, ratio
from crownflow.postprocess.stems.equations import SUMS, totals

Points = Mapping[str, np.ndarray]  # `x`, `y` and further columns


def _sums(shapes: np.ndarray, points: Points, terms: Points) -> dict[str, np.ndarray]:
    zone, row = members(shapes, points["x"], points["y"])
    return {name: np.bincount(zone, values[row], minlength=len(shapes)) for name, values in terms.items()}


def carbon_columns(shapes: np.ndarray, batches: Iterable[Points], tree_count: np.ndarray) -> dict[str, np.ndarray]:
    """Null where a zone has trees, but none with a height."""
    sums = {name: np.zeros(len(shapes)) for name in SUMS}
    for batch in batches:
        for name, values in _sums(shapes, batch, {name: batch[name] for name in SUMS}).items():
            sums[name] += values
    unknown = (tree_count > 0) & (sums["carbon"] == 0)
    return {name: np.where(unknown, np.nan, values) for name, values in totals(sums).items()}


def _counts(shapes: np.ndarray, rows: Points, name: str, statuses: Sequence[str]) -> dict[str, np.ndarray]:
    sums = _sums(shapes, rows, {name.format(status): rows["status"] == status for status in statuses})
    return {name: values.astype(np.int64) for name, values in sums.items()}


def register_columns(shapes: np.ndarray, rows: Points) -> dict[str, np.ndarray]:
    return _counts(shapes, rows, "register_{}", ("found", "hidden", "not_seen", "outside"))


def change_columns(shapes: np.ndarray, rows: Points) -> dict[str, np.ndarray]:
    growth = _sums(shapes, rows, {"sum": np.nan_to_num(rows["growth"]), "count": ~np.isnan(rows["growth"])})
    counts = _counts(shapes, rows, "trees_{}", ("kept", "lost", "new", "unsure"))
    return counts | {"mean_height_change_m": ratio(growth["sum"], growth["count"], 2)}
