"""Biomass and carbon of single trees, and their totals with an interval."""

from collections.abc import Mapping

import numpy as np

from crownflow.postprocess.stems.equations import Z_80

# Chave et al. (2014), equation 4: kg = 0.0673 (density × diameter² × height)^0.976, with this scatter of its logarithm.
FACTOR, POWER, SCATTER = 0.0673, 0.976, 0.357
SHARED_BIOMASS_ERROR = 0.2  # assumed, of log biomass: one wood density and a tropical equation serve all species
SUMS = ("biomass", "carbon", "shared", "variance")


def biomass_kg(dbh: np.ndarray, height: np.ndarray, spread: np.ndarray, wood_density: float) -> np.ndarray:
    """Dry weight above the ground. `spread` is that of log diameter.

    Weight grows faster than diameter, so the mean weight of such trees exceeds the weight at their mean diameter.
    """
    power = 2 * POWER
    return FACTOR * (wood_density * dbh**2 * height) ** POWER * np.exp(power * (power - 1) * spread**2 / 2)


def addends(biomass: np.ndarray, carbon: np.ndarray, spread: np.ndarray, shared: np.ndarray) -> dict[str, np.ndarray]:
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
