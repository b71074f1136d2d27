"""What the report says of stems and carbon."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from crownflow.files import PathLike, read_arrays
from crownflow.postprocess.stems.carbon import SUMS, totals


def stem_facts(addends: Iterable[PathLike], calibration: dict[str, Any] | None) -> dict[str, Any]:
    """The survey's totals, the number of trees by equation, and the content of model/stems.json if it was used."""
    sums, used = {name: np.zeros(1) for name in SUMS}, Counter[str]()
    for batch in map(read_arrays, addends):
        names, counts = np.unique(batch["equation"], return_counts=True)
        used.update(dict(zip(names.tolist(), counts.tolist())))
        for name in SUMS:
            sums[name] += batch[name].sum()
    figures = {name: float(values[0]) for name, values in totals(sums).items()}
    return figures | {"equations": dict(used), "calibration": calibration if used["local"] else None}
