"""The stem columns of a batch's trees."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from crownflow.files import PathLike, read_arrays
from crownflow.inventory.parts import joined
from crownflow.inventory.table import Trees
from crownflow.layers.point_grids import read_point_grids
from crownflow.layers.store import Layers
from crownflow.postprocess.stems.carbon import addends, biomass_kg
from crownflow.postprocess.stems.equations import FOREST, Z_80, Equation, Fit, kinds_of
from crownflow.postprocess.stems.predictors import PREDICTORS, has_stem, predictors_of
from crownflow.postprocess.stems.settings import Stems


@dataclass(frozen=True)
class Estimates:
    columns: dict[str, np.ndarray]  # of the inventory, for every tree
    addends: dict[str, np.ndarray]  # to totals, with `x`, `y` and `equation`, for the trees that have a height


def measure(trees: Trees, tiles: Iterable[Layers], point_grids: Sequence[PathLike]) -> tuple[np.ndarray, ...]:
    """Each tree's predictors, crown base and crown volume; NaN where unknown."""
    predictors, (base, volume) = np.full((len(trees), len(PREDICTORS)), np.nan), np.full((2, len(trees)), np.nan)
    for layers in tiles:
        rows = has_stem(trees) & (layers.core or layers.grid.bounds).holds(trees.x, trees.y)
        if rows.any():
            predictors[rows] = predictors_of(here := trees[rows], layers["chm"], layers.grid)
            if point_grids:
                from crownflow.postprocess.stems.crown_shape import crown_shapes

                base[rows], volume[rows] = crown_shapes(here, layers, read_point_grids(point_grids, layers.grid))
    return predictors, base, volume


def known_species(trees: Trees, files: Sequence[PathLike]) -> np.ndarray:
    """From the first of the files of columns that names one; "" otherwise."""
    species = np.full(len(trees), "")
    for columns in map(read_arrays, files):
        named = joined(trees, {name: columns[name] for name in ("tree_id", "species")}).extra["species"]
        species = np.where(species == "", named, species)
    return species


def estimate(
    trees: Trees, predictors: np.ndarray, species: np.ndarray, settings: Stems, open_grown: Equation, local: Fit | None
) -> Estimates:
    known = ~np.isnan(predictors[:, 0])
    used, equations = (
        np.where(known, kinds_of(predictors, settings.equation), ""),
        {"forest": FOREST, "open": open_grown},
    )
    if local and local.equation:
        used[np.isin(used, local.replaces)], equations["local"] = "local", local.equation
    dbh, low, high, shared = np.full((4, len(trees)), np.nan)
    for name, equation in equations.items():
        rows = used == name
        dbh[rows], shared[rows] = equation.diameter(predictors[rows], species[rows]), equation.shared_error
        low[rows], high[rows] = (dbh[rows] * times for times in equation.interval)
    spread = np.log(high / low) / (2 * Z_80)
    biomass = biomass_kg(dbh, trees.height, spread, settings.wood_density)
    carbon = biomass * settings.carbon_fraction
    columns = {"dbh_cm": dbh, "dbh_low_cm": low, "dbh_high_cm": high, "biomass_kg": biomass, "carbon_kg": carbon}
    parts = addends(biomass, carbon, spread, shared) | {"x": trees.x, "y": trees.y, "equation": used}
    return Estimates(
        {name: values.round(2) for name, values in columns.items()} | {"stem_equation": used},
        {name: values[known] for name, values in parts.items()},
    )
