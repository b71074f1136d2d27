"""Labels that the height detectors draw, each with a confidence from their agreement and from the masks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from rasterio.features import shapes as polygonise
from scipy import ndimage

from crownflow.detectors import maxima, silva, tophat
from crownflow.detectors.maxima import Maxima
from crownflow.detectors.silva import Silva
from crownflow.detectors.tophat import Tophat
from crownflow.geometry.alignment import Shift
from crownflow.geometry.boxes import best_partners, suppress
from crownflow.geometry.grid import Bounds
from crownflow.inventory.table import Trees
from crownflow.layers.burning import burn
from crownflow.layers.store import Layers
from crownflow.learning.labels import Labels

AGREEMENT_IOU = 0.5
DOUBTFUL_HEIGHT = 1.0  # metres; higher ground without a label may still be a tree
CLEARANCE = 1.0  # metres around a label that count as "no other centre here"


def moved(trees: Trees, shift: Shift) -> Trees:
    return replace(trees, x=trees.x + shift[0], y=trees.y + shift[1])


def height_opinions(layers: Layers) -> list[Trees]:
    """Detectors and scales that err in different ways."""
    return [
        maxima.detect(layers, Maxima(envelope=0)),
        maxima.detect(
            layers, Maxima(envelope=0, window=1.5, window_growth=0.03, min_height=2, min_area=1, crown_floor=0.65)
        ),
        maxima.detect(layers, Maxima(envelope=0, smoothing=0.6, window=2.5, crown_floor=0.65)),
        tophat.detect(layers, Tophat(min_height=2, min_area=1.5)),
        silva.detect(layers, Silva(crown_floor=0.6, crown_factor=0.5, min_height=2, min_area=1.5)),
    ]


def consensus(opinions: Sequence[Trees]) -> Trees:
    """Each tree once, with the mean box of the detectors that agree on it, and their share as its score."""
    candidates = Trees.join(opinions)
    votes, total = np.zeros(len(candidates)), np.zeros((len(candidates), 4))
    for opinion in filter(len, opinions):
        iou, partner = best_partners(candidates.boxes, opinion.boxes)
        votes += iou > AGREEMENT_IOU
        total += opinion.boxes[partner] * (iou > AGREEMENT_IOU)[:, None]
    if not len(candidates):
        return candidates
    agreed = replace(candidates, score=votes / len(opinions)).fitted_to(total / votes[:, None])
    return agreed[suppress(agreed.boxes, agreed.score, 0.3, 0.7)]


def _mask_support(trees: Trees, layers: Layers, shift: Shift) -> np.ndarray:
    """Lower for a crown that NDVI calls bare, or that touches a building."""
    x, y = replace(trees, outline=trees.outline.scaled(0.5)).on_map.corners.T
    bare = ~np.isnan(layers.at("ndvi", x, y)) & (layers.at("green", x, y) == 0)
    built = layers.at("buildings", *(trees.on_map.corners - shift).T) == 1
    return (1 - 0.5 * trees.outline.mean(bare)) * (1 - trees.outline.mean(built))


def _doubtful(layers: Layers, crowns: np.ndarray, shift: Shift) -> np.ndarray:
    """What is raised, unbuilt and unlabelled, or has no height at all."""
    grid, nhm = layers.grid, layers["nhm"]
    raised = ndimage.binary_opening(
        np.isnan(nhm) | ((nhm > DOUBTFUL_HEIGHT) & (layers["buildings"] != 1)), np.ones((2, 2))
    )
    raised = ndimage.shift(raised, (-shift[1] / grid.pixel, shift[0] / grid.pixel), order=0, mode="nearest")
    open_ground = raised & ~burn(shapely.buffer(crowns, CLEARANCE, quad_segs=2), grid)
    found = polygonise(open_ground.view(np.uint8), open_ground, transform=grid.transform)
    return np.array([shapely.geometry.shape(outline) for outline, _ in found], object)


def as_labels(trees: Trees, layers: Layers, window: Bounds, shift: Shift) -> Labels:
    """`trees` lie on the image. Those that reach into the window are kept, so that no crown is labelled as ground."""
    crowns, plot = trees.polygons, shapely.box(*window)
    confidence = trees.score * _mask_support(trees, layers, shift)
    doubtful = shapely.get_parts(shapely.intersection(_doubtful(layers, crowns, shift), plot))
    inside = shapely.intersects(crowns, plot)
    return Labels(crowns[inside], confidence[inside], np.array([plot]), doubtful[shapely.area(doubtful) > 0])
