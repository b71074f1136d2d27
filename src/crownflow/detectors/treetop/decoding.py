"""From a stack of layers to treetop probabilities, and from those to tops."""

import numpy as np
import torch
from scipy import ndimage
from torch import nn
from torch.nn import functional

from crownflow.detectors.treetop.network import STRIDE


@torch.no_grad()
def logits_of(network: nn.Module, values: np.ndarray) -> torch.Tensor:
    """(1, class, row, col) for a (channel, row, col) stack of any size."""
    rows, cols = values.shape[1:]
    batch = torch.from_numpy(values).to(next(network.parameters()).device, torch.float32)[None]
    padded = functional.pad(batch, (0, -cols % STRIDE, 0, -rows % STRIDE), value=np.nan)
    return network(padded)[..., :rows, :cols].cpu()


def probabilities(network: nn.Module, values: np.ndarray) -> np.ndarray:
    logits = logits_of(network, values)[0]
    return torch.sigmoid(logits[1] - logits[0]).numpy()


def region_tops(probability: np.ndarray, height: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """(top, 2) row and column of the highest pixel of each treetop region, and that region's highest probability.

    Tops come highest first. Of equal pixels, the first in reading order wins.
    """
    regions, count = ndimage.label((probability > threshold) & ~np.isnan(height))
    rows, cols = np.nonzero(regions)
    region, scores = regions[rows, cols], np.zeros(count + 1)
    np.maximum.at(scores, region, probability[rows, cols].astype(float))
    order = np.argsort(-height[rows, cols], kind="stable")
    _, first_of_each = np.unique(region[order], return_index=True)
    best = order[np.sort(first_of_each)]
    return np.column_stack([rows[best], cols[best]]), scores[region[best]]
