"""register.gpkg, and what a checked register should warn of."""

import json
from typing import Any

import numpy as np
import pandas as pd

from crownflow.files import PathLike
from crownflow.inventory.point_layers import free_names, write_points
from crownflow.postprocess.register.checking import Checked
from crownflow.postprocess.register.reading import Register
from crownflow.survey.frame import Frame
from crownflow.warning import warn

MANY_ROWS = 50  # among so many in the survey, a true register shows its shift
MAX_NOT_SEEN = 0.4
LARGE_SHIFT = 2.0  # metres


def write_register(path: PathLike, register: Register, checked: Checked, about: dict[str, Any], frame: Frame) -> None:
    """Each row stays where the register has it."""
    added = {
        "tree_id": pd.arrays.IntegerArray(checked.tree_id, checked.tree_id < 0),
        "status": checked.status.astype(object),
        "top_distance_m": checked.distance.round(2),
        "canopy_height_m": checked.canopy_height.round(2),
    }
    own = register.columns.set_axis(free_names(register.columns.columns, added), axis=1)
    shifts = {key: json.dumps(about[key]) for key in ("measured_shift_m", "applied_shift_m")}
    write_points(path, "register", own.assign(**added), register.xy, frame, shifts)


def rows_of(register: Register, checked: Checked) -> dict[str, np.ndarray]:
    """What later steps need of the rows that have a position."""
    columns = {"x": register.xy[:, 0], "y": register.xy[:, 1], "dbh": register.dbh, "species": register.species}
    columns |= {"status": checked.status, "tree_id": checked.tree_id, "distance": checked.distance}
    order = np.argsort(checked.tree_id, kind="stable")  # so that they can be joined to the trees
    return {name: values[order[~np.isnan(register.xy[order, 0])]] for name, values in columns.items()}


def warn_of_misfit(about: dict[str, Any], path: PathLike, max_shift: float) -> None:
    counts, (east, north) = about["counts"], about["applied_shift_m"]
    inside = about["rows"] - counts["outside"]
    if np.hypot(east, north) >= LARGE_SHIFT:
        warn(f"Its rows fit the survey once moved {east:+.1f} m east and {north:+.1f} m north. Check its CRS.", [path])
    if max_shift and about["measured_shift_m"] is None and inside >= MANY_ROWS:
        warn(
            f"No shift of up to {max_shift:g} m lines its rows up with the trees, so they are judged where they are. "
            "In a closed forest that is normal. Elsewhere, check its CRS or raise `register_check.max_shift`.",
            [path],
        )
    if inside >= MANY_ROWS and counts["not_seen"] > MAX_NOT_SEEN * inside:
        warn(
            f"{counts['not_seen'] / inside:.0%} of its rows in the survey have no canopy. Check its CRS, and whether "
            "the survey is leaf-off or older than those trees.",
            [path],
        )
