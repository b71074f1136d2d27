"""Prediction by one compact network on its own: a model of format 1, such as model=scratch makes."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from crownflow.detectors.fusion.network import COVER, HEAT, MULTIPLE, SIDES, STRIDE
from crownflow.training.networks.device import predicting_precision

SINGLE_PLANES = 6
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
