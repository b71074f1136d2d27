"""From the network's planes to boxes and outlines."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.network import COVER, HEAT, MULTIPLE, SIDES, STRIDE
from crownflow.geometry.boxes import areas, suppress
from crownflow.inventory.table import DIRECTIONS
from crownflow.training.networks.device import predicting_precision

MIN_HEAT = 0.1
MAX_IOU, MAX_INSIDE = 0.35, 0.75
# A large crown's centre is less certain, which spreads its heat and lowers its peak. Its odds make up for that.
TYPICAL_SIDE, SIZE_POWER = 20, 0.9  # pixels
# Each view is the axes that it flips, and its zoom. Seen from further away, a large crown gets one centre.
_VIEWS = [((), 1), ((2, 3), 2 / 3), ((2,), 1), ((3,), 2 / 3)]
MAX_ZOOMED_PIXEL = 0.35  # metres; coarser views lose the small trees
ALIGNMENT = 3 * MULTIPLE  # of pixels, so that a zoomed side is a multiple too


def _resized(planes: torch.Tensor, zoom: float) -> torch.Tensor:
    size = [round(side * zoom) for side in planes.shape[2:]]
    return planes if zoom == 1 else functional.interpolate(planes, size, mode="bilinear")


@torch.inference_mode()
def predict(network: nn.Module, values: np.ndarray, pixel: float, views: int = 1) -> np.ndarray:
    """(6, row, col) heat, sides and cover, averaged over several views."""
    device = next(network.parameters()).device
    rows, cols = values.shape[1:]
    padding = (0, -cols % ALIGNMENT, 0, -rows % ALIGNMENT)
    batch = functional.pad(torch.from_numpy(values).to(device).float(), padding, value=np.nan)[None]
    total = torch.zeros(())
    for axes, zoom in _VIEWS[:views]:
        zoom = zoom if pixel / zoom < MAX_ZOOMED_PIXEL else 1
        seen = _resized(batch, zoom).flip(axes)
        with predicting_precision(device):
            out = _resized(network(seen, torch.tensor([pixel / zoom], device=device)).flip(axes), 1 / zoom)
        out[:, SIDES] /= zoom
        left, right = (3, 1) if 3 in axes else (1, 3)
        top, bottom = (4, 2) if 2 in axes else (2, 4)
        total = total + out[0, [HEAT, left, top, right, bottom, COVER]].cpu()
    total = total[:, : rows // STRIDE, : cols // STRIDE] / views
    total[[HEAT, COVER]] = total[[HEAT, COVER]].sigmoid()
    return total.numpy()


def _scores(heat: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    weighted = heat * (np.sqrt(areas(boxes)) / TYPICAL_SIDE).clip(0.3, 2.5) ** SIZE_POWER
    return weighted / (weighted + 1 - heat)


def find_boxes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Boxes in input pixels at the peaks of the heat, and their scores."""
    heat = planes[HEAT]
    peaks = functional.max_pool2d(torch.tensor(heat)[None], 3, 1, 1)[0].numpy() == heat
    row, col = np.nonzero(peaks & (heat >= MIN_HEAT))
    down, across = np.mgrid[-1:2, -1:2].reshape(2, -1)
    rows, cols = (row[:, None] + down).clip(0, heat.shape[0] - 1), (col[:, None] + across).clip(0, heat.shape[1] - 1)
    # The cells around a peak vote on its box.
    votes = (np.stack([cols, rows] * 2) + 0.5) * STRIDE + planes[SIDES][:, rows, cols] * [[[-1]], [[-1]], [[1]], [[1]]]
    weights = heat[rows, cols] ** 2
    boxes = ((votes * weights).sum(axis=2) / weights.sum(axis=1)).T
    scores = _scores(heat[row, col].astype(np.float64), boxes)
    kept = suppress(boxes, scores, MAX_IOU, MAX_INSIDE)
    return boxes[kept], scores[kept]


def ray_shares(planes: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """(tree, ray) how far the crown reaches, as a share of the ellipse in its box."""
    steps = np.linspace(0.7, 1.15, 10)
    centre, half = (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]) / 2
    places = centre[:, None, None] + half[:, None, None] * steps[:, None] * (DIRECTIONS * [1, -1])[:, None]
    cols, rows = np.moveaxis((places // STRIDE).astype(int).clip(0, np.array(planes.shape[:0:-1]) - 1), 3, 0)
    return steps[0] + np.ptp(steps) * np.minimum.accumulate(planes[COVER][rows, cols], axis=2).mean(axis=2)
