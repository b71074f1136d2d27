"""Equations for the stem's diameter at breast height, what they take, and biomass and carbon."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import TypeAdapter, ValidationError

from crownflow.errors import ModelError
from crownflow.files import PathLike
from crownflow.geometry.grid import Grid, around, known_mean, ring
from crownflow.inventory.table import Trees
from crownflow.learning.model import SHIPPED

RINGS = {"canopy_4m": (2, 4), "canopy_6m": (4, 6), "canopy_9m": (6, 9), "canopy_14m": (9, 14)}  # metres
PREDICTORS = ("log_height", "log_crown_diameter", *RINGS, "crowding")
RING_SAMPLES, CROWDING_SAMPLES = 40, 100
CROWDING_REACH = 25.0  # metres
CROWDED = 0.7  # from here on, Berlin's stems are as thin as those of forests

OPEN_GROWN_FILE = SHIPPED / "open_grown.json"
Z_80 = 1.2816  # an 80% interval reaches this many standard deviations to each side
# The standard deviation of log diameter between Jucker et al.'s 24 regional equations, at a height times crown
# diameter of 100 m². By about this much, an equation from elsewhere is wrong for all trees of a survey at once.
REGIONAL_ERROR = 0.26

# Chave et al. (2014), equation 4: kg = 0.0673 (density × diameter² × height)^0.976, with this scatter of its logarithm.
FACTOR, POWER, SCATTER = 0.0673, 0.976, 0.357
SHARED_BIOMASS_ERROR = 0.2  # assumed, of log biomass: one wood density and a tropical equation serve all species
SUMS = ("biomass", "carbon", "shared", "variance")


# What predicts a tree's stem: its height, its crown, and how the canopy falls away around it.
# All but the crown's diameter come from the canopy height model, so they mean the same after any detector.


def has_stem(trees: Trees) -> np.ndarray:
    return trees.height > 0


def predictors_of(trees: Trees, chm: np.ndarray, grid: Grid) -> np.ndarray:
    """(tree, PREDICTORS), for trees that have a height.

    A ring's value is its mean canopy height as a share of the tree's. Crowding is the share of the ground within
    CROWDING_REACH whose canopy is over half as high as the tree.
    """
    steps = [ring(*radii, RING_SAMPLES, grid.pixel) for radii in RINGS.values()]
    steps.append(ring(0, CROWDING_REACH, CROWDING_SAMPLES, grid.pixel))
    relative = around(chm, grid, trees.x, trees.y, np.vstack(steps)) / trees.height[:, None].astype(np.float32)
    *rings, wide = np.split(relative, RING_SAMPLES * np.arange(1, len(steps)), axis=1)
    columns, inner = [np.log(trees.height), np.log(trees.diameter)], np.ones(len(trees))
    for samples in rings:
        share = known_mean(samples.clip(0, 1), ~np.isnan(samples))
        columns.append(inner := np.where(np.isnan(share), inner, share))  # a ring may lie wholly beyond a small plot
    return np.column_stack([*columns, np.nan_to_num(known_mean(wide > 0.5, ~np.isnan(wide)))])


def is_crowded(predictors: np.ndarray) -> np.ndarray:
    return predictors[:, PREDICTORS.index("crowding")] >= CROWDED


@dataclass(frozen=True)
class Equation:
    """The mean diameter in centimetres is exp(intercept + slopes · predictors + the offset of the species)."""

    intercept: float
    slopes: dict[str, float]
    interval: tuple[float, float]  # times the mean; 80% of stems lie between them
    shared_error: float = REGIONAL_ERROR  # standard deviation of log diameter, which no number of trees averages out
    species: dict[str, float] = field(default_factory=dict)

    def diameter(self, predictors: np.ndarray, species: np.ndarray | None = None) -> np.ndarray:
        logarithm = self.intercept + predictors @ [self.slopes.get(name, 0.0) for name in PREDICTORS]
        if species is not None and self.species:
            names, rows = np.unique(species, return_inverse=True)
            logarithm += np.array([self.species.get(species_key(name), 0.0) for name in names])[rows]
        return np.exp(logarithm)


@dataclass(frozen=True)
class Fit:
    """An equation fitted to measured stems, as model/stems.json and the shipped file hold it."""

    format_version: Literal[1]
    method: Literal["stems"]
    equation: Equation | None  # None if the stems did not suffice
    replaces: list[Literal["forest", "open"]]  # the kinds of tree of which it saw enough
    stems: int
    cross_validation: dict[str, Any] = field(default_factory=dict)


def species_key(name: str) -> str:
    """`Tilia cordata 'Greenspire'` and `TILIA CORDATA Mill.` are one species."""
    return " ".join([word for word in name.casefold().split() if word not in ("x", "×")][:2])


def spread_interval(spread: float, reach: float = Z_80) -> tuple[float, float]:
    """For stems that scatter log-normally about their mean."""
    return float(np.exp(-(spread**2) / 2 - reach * spread)), float(np.exp(-(spread**2) / 2 + reach * spread))


# Jucker et al. (2017), for all forests: 0.557 (height × crown diameter)^0.809 exp(0.056² / 2). The spread is that of
# Berlin's crowded trees, since crowns that are drawn from the air are less exact than the paper's.
FOREST = Equation(
    float(np.log(0.557) + 0.056**2 / 2), {"log_height": 0.809, "log_crown_diameter": 0.809}, spread_interval(0.48)
)


def read_fit(path: PathLike) -> Fit:
    try:
        fit = TypeAdapter(Fit).validate_json(Path(path).read_bytes())
    except ValidationError as error:
        cause = error.errors()[0]
        raise ModelError(
            f"{path}: it is damaged, or from a later version ({'.'.join(map(str, cause['loc']))}: {cause['msg']}). "
            "Copy the model folder again."
        ) from None
    if fit.equation and (unknown := fit.equation.slopes.keys() - set(PREDICTORS)):
        raise ModelError(f"{path}: `{min(unknown)}` is no predictor of this version. Upgrade Crownflow.")
    return fit


def open_grown() -> Equation:
    equation = read_fit(OPEN_GROWN_FILE).equation
    assert equation is not None
    return equation


def kinds_of(predictors: np.ndarray, choice: str) -> np.ndarray:
    """`forest` or `open` for each tree. `choice` is the setting."""
    crowded = is_crowded(predictors) if choice == "auto" else np.full(len(predictors), choice == "forest")
    return np.where(crowded, "forest", "open")


def biomass_kg(dbh: np.ndarray, height: np.ndarray, spread: np.ndarray, wood_density: float) -> np.ndarray:
    """Dry weight above the ground. `spread` is that of log diameter.

    Weight grows faster than diameter, so the mean weight of such trees exceeds the weight at their mean diameter.
    """
    power = 2 * POWER
    return FACTOR * (wood_density * dbh**2 * height) ** POWER * np.exp(power * (power - 1) * spread**2 / 2)


def terms(biomass: np.ndarray, carbon: np.ndarray, spread: np.ndarray, shared: np.ndarray) -> dict[str, np.ndarray]:
    """What each tree adds to the SUMS. Shared errors add up as they are, and a tree's own as variances."""
    return {
        "biomass": biomass,
        "carbon": carbon,
        "shared": carbon * np.hypot(2 * POWER * shared, SHARED_BIOMASS_ERROR),
        "variance": carbon**2 * np.expm1((2 * POWER * spread) ** 2 + SCATTER**2),
    }


def totals(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Tonnes with an 80% interval, from the SUMS over any sets of trees."""
    carbon = np.maximum(sums["carbon"], 1e-9)
    factor = np.exp(Z_80 * np.sqrt((sums["shared"] / carbon) ** 2 + np.log1p(sums["variance"] / carbon**2)))
    return {
        f"{name}{end}_t": (sums[name] / 1000 * times).round(3)
        for name in ("biomass", "carbon")
        for end, times in (("", 1), ("_low", 1 / factor), ("_high", factor))
    }
