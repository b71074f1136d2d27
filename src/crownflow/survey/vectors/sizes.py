"""Heights and crown diameters in a table of trees, in metres whatever unit its columns name."""

import re

import numpy as np
import pandas as pd

from crownflow.survey.vectors.spreadsheets import numbers

UNITS = {
    **dict.fromkeys(["m", "metres", "meters"], 1.0),
    **dict.fromkeys(["ft", "feet", "foot"], 0.3048),
    **{"dm": 0.1, "cm": 0.01},
}
TALLEST_TREE = 120.0  # metres
_UNIT = "|".join(UNITS)


def _metres(values: pd.Series, unit: float) -> np.ndarray:
    """A cell may name its own unit, as in `45 ft`. Inventories write 0 or -9999 for a size that nobody measured."""
    if pd.api.types.is_numeric_dtype(values):
        metres = values.to_numpy(float, na_value=np.nan) * unit
    else:
        parts = values.astype("string").fillna("").str.lower().str.extract(rf"(?s)^(.*?)\s*({_UNIT})?\s*$")
        metres = numbers(parts[0]).to_numpy() * parts[1].map(lambda name: UNITS.get(name, unit)).to_numpy(float)
    return np.where(np.isfinite(metres) & (metres > 0), metres, np.nan)


def lengths(table: pd.DataFrame, name: str) -> np.ndarray | None:
    """Of the column that matches the pattern `name`, with or without a unit: `Height (ft)` and `height_ft` are feet."""
    found = []
    for column in table.columns:
        if match := re.fullmatch(rf"(?:{name})(?:(?:in)?({_UNIT}))?", re.sub(r"[\W_]", "", str(column).lower())):
            unit = UNITS.get(match[1], 1.0)
            found.append(((match[1] is None, unit != 1), _metres(table[column], unit)))
    return min(found, key=lambda item: (np.isnan(item[1]).all(), item[0]))[1] if found else None


def _could_be_heights(z: np.ndarray) -> bool:
    """Tree heights spread widely. The elevations of one place are large, lie close together, or pass through 0."""
    low, middle, high = np.percentile(z, [5, 50, 95])
    return bool(high <= TALLEST_TREE and middle >= 3 and low < 0.6 * high)


def tree_heights(table: pd.DataFrame) -> tuple[np.ndarray, str | None]:
    """Metres, NaN where unknown; and what had to be assumed."""
    if (heights := lengths(table, "(?:tree|total)?height")) is not None:
        return heights, None
    unknown, z = np.full(len(table), np.nan), lengths(table, "z")
    if z is None or np.isnan(z).all():
        return unknown, None
    if {"treeID", "Z"} <= set(table.columns) and np.nanmax(z) <= TALLEST_TREE:  # as lidR writes tree tops
        return z, None
    if _could_be_heights(z[~np.isnan(z)]):
        return z, "the column Z was read as tree heights. If it holds elevations, name it `elevation`."
    return (
        unknown,
        "the column Z looks like elevations, and was not used. If it holds tree heights, name it `height_m`.",
    )


def crown_diameters(table: pd.DataFrame) -> np.ndarray:
    diameters = lengths(table, "crowndiameter")
    return np.full(len(table), np.nan) if diameters is None else diameters
