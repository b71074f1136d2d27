"""Equations for the stem's diameter at breast height: published, shipped, or fitted to a survey's own stems."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import TypeAdapter, ValidationError

from crownflow.errors import ModelError
from crownflow.files import PathLike
from crownflow.postprocess.stems.predictors import PREDICTORS, is_crowded
from crownflow.training.model_card import SHIPPED

OPEN_GROWN_FILE = SHIPPED / "open_grown.json"
Z_80 = 1.2816  # an 80% interval reaches this many standard deviations to each side
# The standard deviation of log diameter between Jucker et al.'s 24 regional equations, at a height times crown
# diameter of 100 m². By about this much, an equation from elsewhere is wrong for all trees of a survey at once.
REGIONAL_ERROR = 0.26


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
