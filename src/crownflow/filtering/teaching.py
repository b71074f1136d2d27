"""A run's own filter: learned where the survey can teach it, and else the shipped one."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from crownflow.config.cnn_filter import CnnFilter
from crownflow.files import atomic
from crownflow.filtering.examples import MIN_EXAMPLES, ROAD, ROOF, Examples
from crownflow.filtering.patches import METHOD
from crownflow.learning.model_card import SHIPPED


def teach(examples: Examples, settings: CnnFilter, folder: Path, **training: Any) -> None:
    """`training` goes to `fit`, whose import of torch a survey without roofs is spared."""
    if np.isin(examples.label, (ROOF, ROAD)).sum() >= MIN_EXAMPLES:
        from crownflow.filtering.fitting import fit

        if fit(examples, settings, folder, **training):
            return
    print("The survey shows too few known roofs or trees to teach the filter, so the shipped one is used.")
    for name in (f"{METHOD}.safetensors", f"{METHOD}.json"):
        with atomic(folder / name) as draft:
            shutil.copyfile(SHIPPED / name, draft)
