"""A run's own filter: trained where the survey has enough examples, and else the shipped one."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from crownflow.files import atomic
from crownflow.learning.model import SHIPPED
from crownflow.postprocess.roof_filter.examples import MIN_EXAMPLES, ROAD, ROOF, Examples
from crownflow.postprocess.roof_filter.patches import METHOD
from crownflow.postprocess.settings import CnnFilter


def train_filter(examples: Examples, settings: CnnFilter, folder: Path, **training: Any) -> None:
    """`training` goes to `fit`, whose import of torch a survey without roofs is spared."""
    if np.isin(examples.label, (ROOF, ROAD)).sum() >= MIN_EXAMPLES:
        from crownflow.postprocess.roof_filter.fitting import fit

        if fit(examples, settings, folder, **training):
            return
    print("The survey shows too few known roofs or trees to train the filter, so the shipped one is used.")
    for name in (f"{METHOD}.safetensors", f"{METHOD}.json"):
        with atomic(folder / name) as draft:
            shutil.copyfile(SHIPPED / name, draft)
