"""One tree on the highest cell of each patch of canopy."""

import numpy as np

from crownflow.detectors.base import ClassicalDetector
from crownflow.inventory.table import Trees
from crownflow.layers.store import Layers
from crownflow.settings import Section, setting


class Patches(Section):
    min_height: float = setting(5.0, "m; lowest canopy", gt=0)


class PatchesDetector(ClassicalDetector[Patches]):
    name = "patches"
    summary = "one tree for each patch of canopy"
    method = "as the highest cell of each patch of canopy"
    section = Patches
    needs = ("height",)

    def detect(self, layers: Layers, settings: Patches) -> Trees:
        from scipy import ndimage  # here, so that planning does not wait for it

        chm = np.nan_to_num(layers["chm"])
        patches, count = ndimage.label(chm >= settings.min_height)
        if not count:
            return Trees.empty()
        rows, cols = np.transpose(ndimage.maximum_position(chm, patches, range(1, count + 1)))
        x, y = layers.grid.xy(rows, cols)
        area = np.bincount(patches.ravel())[1:] * layers.grid.pixel**2
        return Trees.discs(x, y, radius=np.sqrt(area / np.pi), height=chm[rows, cols], score=np.ones(count))


DETECTOR = PatchesDetector()
