"""Noticing a survey whose vegetation is mostly too low for the detector."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from crownflow.files import PathLike, read_json
from crownflow.geometry.grid import Bounds, Grid
from crownflow.layers.store import Layers
from crownflow.warning import warn

LOW, TALL = 0.75, 3.0  # metres: above most grass, and the default height of the lowest tree
MOSTLY, MIN_COVER = 0.7, 0.02  # shares: of the vegetation, and of the ground


def plant_cover(layers: Layers, masks: dict[str, np.ndarray], core: Bounds) -> dict[str, float]:
    """Square metres in `core` of what is raised and no building: low, and tall."""
    if "nhm" not in layers:
        return {"low": 0, "tall": 0}
    inside = layers.grid.slices(Grid.covering(core, layers.grid.pixel))
    nhm, unbuilt = layers["nhm"][inside], masks["buildings"][inside] == 0
    cells = {"low": (nhm >= LOW) & (nhm < TALL), "tall": nhm >= TALL}
    return {name: np.count_nonzero(mask & unbuilt) * layers.grid.pixel**2 for name, mask in cells.items()}


def warn_of_low_plants(mask_folders: Iterable[PathLike], min_height: float) -> None:
    """`min_height` is the lowest tree that the run looks for."""
    covers = [cover for folder in mask_folders for cover in read_json(Path(folder, "cover.json"))]
    low, tall, area = (sum(cover[name] for cover in covers) for name in ("low", "tall", "height"))
    if min_height > LOW and low > MIN_COVER * area and low > MOSTLY * (low + tall):
        warn(
            f"{low / (low + tall):.0%} of the vegetation is under {TALL:g} m tall, and trees that small are missed. "
            "For a plantation or a young stand, set `stand=young`."
        )
