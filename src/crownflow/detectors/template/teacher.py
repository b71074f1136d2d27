"""The vegetation mask of the height data as labels: its crowns, and the canopy between them."""

import numpy as np
import shapely
from rasterio.features import shapes as polygonise

from crownflow.config.methods import Maxima
from crownflow.config.template import Template
from crownflow.detectors import maxima
from crownflow.detectors.pseudo_labels import moved
from crownflow.layers.store import Layers
from crownflow.learning.labelling import MIN_CONFIDENCE, Labels
from crownflow.learning.samples import Shift
from crownflow.survey.grid import Bounds


def _area_of(mask: np.ndarray, layers: Layers, shift: Shift) -> shapely.Geometry:
    found = polygonise(mask.view(np.uint8), mask, transform=layers.grid.transform)
    area = shapely.union_all([shapely.geometry.shape(outline) for outline, _ in found])
    return shapely.transform(area, lambda xy: xy + shift)


def _polygons(area: shapely.Geometry) -> np.ndarray:
    parts = shapely.get_parts(area)
    return parts[shapely.area(parts) > 0.01]


def teach(layers: Layers, window: Bounds, settings: Template, shift: Shift, model: object) -> Labels:
    """Canopy outside the crowns has the least confidence that counts: it teaches pixels, but shapes no template."""
    plot, chm = shapely.box(*window), layers["chm"]
    crowns = shapely.polygons(moved(maxima.detect(layers, Maxima()), shift).corners)
    crowns = crowns[shapely.intersects(crowns, plot)]
    rest = _polygons((_area_of(chm > 0, layers, shift) & plot) - shapely.union_all(crowns))
    confidence = np.repeat([1, MIN_CONFIDENCE], [len(crowns), len(rest)])
    doubtful = _polygons(_area_of(np.isnan(chm), layers, shift) & plot)
    return Labels(np.concatenate([crowns, rest]), confidence, np.array([plot]), doubtful)
