"""Calibrating on a survey: from the register's found stems to model/stems.json."""

from collections.abc import Iterable, Mapping

import numpy as np

from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.postprocess.stems.calibration import MIN_STEMS, Sample, calibrate, no_fit, uncalibrated
from crownflow.postprocess.stems.equations import Equation, Fit
from crownflow.postprocess.stems.predictors import PREDICTORS, has_stem, predictors_of
from crownflow.warning import warn

MAX_STEMS = 20_000
MAX_DISTANCE = 3.0  # metres from stem to top; farther off, a stem is too often another tree's
PLAUSIBLE_DBH = (1.0, 1000.0)  # centimetres
SUSPECT_RATIO = 2.3  # girths are 3.14 times too large, and inches 2.54 times too small


def _measured(found: Mapping[str, np.ndarray]) -> np.ndarray:
    """A bounded number of usable rows, in the order of their trees' ids."""
    usable = (
        (found["distance"] <= MAX_DISTANCE) & (found["dbh"] >= PLAUSIBLE_DBH[0]) & (found["dbh"] <= PLAUSIBLE_DBH[1])
    )
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(found["tree_id"][rows])]
    return rows[:: max(1, -(-len(rows) // MAX_STEMS))]


def sample_of(found: Mapping[str, np.ndarray], batches: Iterable[tuple[Trees, Iterable[Layers]]]) -> Sample:
    """`found` has the `tree_id`, `distance`, `dbh` and `species` of each row of the register."""
    rows = _measured(found)
    ids, xy = found["tree_id"][rows], np.full((len(rows), 2), np.nan)
    predictors = np.full((len(rows), len(PREDICTORS)), np.nan)
    for trees, tiles in batches:
        trees = trees[np.isin(trees.tree_id, ids) & has_stem(trees)]
        for layers in tiles:
            if len(here := trees[(layers.core or layers.grid.bounds).holds(trees.x, trees.y)]):
                places = np.searchsorted(ids, here.tree_id)
                predictors[places] = predictors_of(here, layers["chm"], layers.grid)
                xy[places] = np.column_stack([here.x, here.y])
    return Sample(xy, predictors, found["dbh"][rows], found["species"][rows])[~np.isnan(xy[:, 0])]


def fit_to_register(sample: Sample, open_grown: Equation, choice: str, register: str) -> Fit:
    """Warns where the stems are too few, or do not look like diameters in centimetres."""
    if len(sample) < MIN_STEMS:
        warn(
            f"Only {len(sample)} of its stems with a `dbh_cm` lie within {MAX_DISTANCE:g} m of a tree of their own, so "
            f"stem diameters are not calibrated. That needs {MIN_STEMS}.",
            [register],
        )
        return no_fit(len(sample))
    ratio = float(np.median(sample.dbh / uncalibrated(sample.predictors, open_grown, "auto")))
    if not 1 / SUSPECT_RATIO < ratio < SUSPECT_RATIO:
        warn(
            f"Its `dbh_cm` is {ratio:.2g} times what trees of this size usually have, and the stem diameters and the "
            "carbon follow it. Check that it holds diameters in centimetres, and not girths, millimetres or inches.",
            [register],
        )
    return calibrate(sample, open_grown, choice)
