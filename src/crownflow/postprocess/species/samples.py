"""The spectra of labelled trees, from which the classifier learns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from crownflow.files import PathLike, read_arrays, write_arrays

if TYPE_CHECKING:
    from crownflow.postprocess.species.spectra import Spectra

PIXELS_ACROSS = 8  # so that a tree gives at most 64


@dataclass(frozen=True)
class Samples:
    """`species` and `plot` have a row for each tree, the others for each pixel."""

    species: np.ndarray
    plot: np.ndarray
    tree: np.ndarray
    spectra: np.ndarray
    neighbours: np.ndarray  # the spectrum of the next pixel, or NaN; the difference measures the noise

    def of(self, trees: np.ndarray) -> "Samples":
        """Of the trees in a mask."""
        kept, number = trees[self.tree], np.cumsum(trees) - 1
        return Samples(
            self.species[trees], self.plot[trees], number[self.tree[kept]], self.spectra[kept], self.neighbours[kept]
        )

    def save(self, path: PathLike) -> None:
        write_arrays(path, vars(self))

    @classmethod
    def load(cls, path: PathLike) -> "Samples":
        return cls(**read_arrays(path))


def take_samples(crowns: np.ndarray, species: np.ndarray, plot: np.ndarray, spectra: "Spectra") -> Samples:
    """Trees without a pixel of data are left out."""
    from crownflow.postprocess.species.spectra import crown_pixels

    windows = spectra.at(crown_pixels(crowns, spectra.sensor.pixel_m, PIXELS_ACROSS))
    samples = Samples(species, plot, *map(np.concatenate, zip(*windows)))
    return samples.of(np.bincount(samples.tree, minlength=len(crowns)) > 0)
