"""Holding plots back from training."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from crownflow.training.samples import Sample

MIN_PLOTS = 3
MAX_VALIDATION_PIXELS = 3_000_000


class Split(NamedTuple):
    training: list[Sample]
    validation: list[Sample]


def count_trees(samples: Sequence[Sample]) -> int:
    return sum(len(sample.boxes) for sample in samples)


def count_supervised(samples: Sequence[Sample]) -> int:
    """Pixels."""
    return sum(int(sample.supervised.sum()) for sample in samples)


def split_by_plot(samples: Sequence[Sample], share: float, seed: int) -> Split:
    """`share` of the plots go to validation. With fewer than three plots, windows count as plots."""
    plot_of = np.array([int(sample.group) for sample in samples])
    if len(set(plot_of)) < MIN_PLOTS:
        plot_of = np.arange(len(samples))
    plots = np.random.default_rng(seed).permutation(np.unique(plot_of))
    if len(plots) < MIN_PLOTS or share <= 0:
        return Split(list(samples), [])

    pixels, held_back = np.array([sample.supervised.size for sample in samples]), np.zeros(len(samples), bool)
    for plot in plots[: max(1, round(share * len(plots)))]:
        held_back |= plot_of == plot
        if pixels[held_back].sum() >= MAX_VALIDATION_PIXELS:
            break
    return Split(list(compress(samples, ~held_back)), list(compress(samples, held_back)))
