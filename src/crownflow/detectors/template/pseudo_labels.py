"""The vegetation mask of the height data as labels: its crowns, and the canopy between them."""

import numpy as np
import shapely
from rasterio.features import shapes as polygonise

from crownflow.detectors import maxima
from crownflow.detectors.maxima import Maxima
from crownflow.detectors.pseudo_labels import moved
from crownflow.detectors.template.settings import Template
from crownflow.geometry.alignment import Shift
from crownflow.geometry.grid import Bounds
from crownflow.layers.store import Layers
from crownflow.training.labels import MIN_CONFIDENCE, Labels


def _area_of(mask: np.ndarray, layers: Layers, shift: Shift) -> shapely.Geometry:
    found = polygonise(mask.view(np.uint8), mask, transform=layers.grid.transform)
    area = shapely.union_all([shapely.geometry.shape(outline) for outline, _ in found])
    return shapely.transform(area, lambda xy: xy + shift)


def _polygons(area: shapely.Geometry) -> np.ndarray:
    parts = shapely.get_parts(area)
    return parts[shapely.area(parts) > 0.01]


def draw_labels(layers: Layers, window: Bounds, settings: Template, shift: Shift) -> Labels:
    """Canopy outside the crowns has the least confidence that counts: it labels pixels, but shapes no template."""
    plot, chm = shapely.box(*window), layers["chm"]
    crowns = moved(maxima.detect(layers, Maxima(envelope=0)), shift).polygons
    crowns = crowns[shapely.intersects(crowns, plot)]
    rest = _polygons((_area_of(chm > 0, layers, shift) & plot) - shapely.union_all(crowns))
    confidence = np.repeat([1, MIN_CONFIDENCE], [len(crowns), len(rest)])
    doubtful = _polygons(_area_of(np.isnan(chm), layers, shift) & plot)
    return Labels(np.concatenate([crowns, rest]), confidence, np.array([plot]), doubtful)
