"""Changed copies of samples, made once: running the encoder costs far more than a step of training on its tokens."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from crownflow.detectors.fusion.encoder import TOKEN, WINDOW, Encoder, encode
from crownflow.training.networks.crops import Variation, random_crop
from crownflow.training.samples import CHANNELS, Sample

MAX_TOKENS = 30  # along a view's side
NIR, BLUE = CHANNELS.index("nir"), CHANNELS.index("blue")


@dataclass(frozen=True)
class View:
    """A square crop at half the encoder's resolution, which is what the networks read. Its fields are a Sample's."""

    values: np.ndarray
    supervised: np.ndarray
    crowns: np.ndarray
    boxes: np.ndarray
    trust: np.ndarray
    tokens: np.ndarray  # (row, col, feature); empty without an encoder


def _with_fewer_bands(values: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    """Four bands also stand for RGB and for colour infrared."""
    draw = rng.random()
    if draw < 0.5 and not values[BLUE].isnan().all() and not values[NIR].isnan().all():
        values[NIR if draw < 0.4 else BLUE] = np.nan
    return values


def make_view(
    sample: Sample, zoom: float, variation: Variation, rng: np.random.Generator, encoder: Encoder | None
) -> View:
    """`zoom` is the number of the encoder's pixels in one of the sample's."""
    count = min(math.ceil(max(sample.supervised.shape) * zoom / TOKEN) + 1, MAX_TOKENS)
    crop = random_crop(sample, count * TOKEN, rng, variation, zoom)
    values, tokens = _with_fewer_bands(crop.values, rng), np.empty((count, count, 0), np.float16)
    if encoder:
        # A small plot is encoded whole, and a survey in windows that may cut any crown.
        row, col = rng.integers(0, WINDOW, 2).tolist()
        window, first = (WINDOW, (row, col)) if rng.random() < 0.6 else (MAX_TOKENS, (0, 0))
        tokens = encode(encoder, values[:3], window, first).half().cpu().numpy()
    halved = functional.avg_pool2d(values, 2).half().numpy()
    crowns = crop.crowns[::2, ::2].astype(np.float16)
    return View(halved, crop.supervised[::2, ::2].copy(), crowns, crop.boxes / 2, crop.trust, tokens)
