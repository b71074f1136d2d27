"""The shift between an image and the height data: where the colours best explain the canopy."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

Shift = tuple[float, float]  # metres east and north, from the height data to the image
HEIGHT = -1  # the last plane of a stack
PIXEL = 0.25
MIN_SHIFT, MAX_SHIFT = 0.5, 4.0  # metres; light and shade alone can suggest a smaller one
SEARCHED = 12.0  # metres; beyond MAX_SHIFT the image is the one that lies wrong, so the heights stay
SMALL_PLOT, PLOT_SHIFT = 4000.0, 2.0  # m² and metres; on so little ground, a wider shift may be that of the shadows
DETAIL, TREND = 0.4, 5.0  # metres; only what lies between these scales is compared
MIN_EXPLAINED = 0.03  # share of the canopy's variance, below which the image says nothing about the shift


def _band_pass(values: np.ndarray, known: np.ndarray, pixel: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter, uniform_filter

    filled, weight = np.where(known, values, 0), known.astype(np.float32)
    box = round(2 * TREND / pixel) | 1
    detail = gaussian_filter(filled, DETAIL / pixel) / gaussian_filter(weight, DETAIL / pixel).clip(1e-3)
    trend = uniform_filter(filled, box) / uniform_filter(weight, box).clip(1e-3)
    return (detail - trend) * known


def _correlation(padded: np.ndarray, other: np.ndarray) -> np.ndarray:
    """At each place where `other` lies wholly in `padded`. Importing scipy.signal would take longer than this job."""
    from scipy import fft

    size = [fft.next_fast_len(side, real=True) for side in padded.shape]
    product = fft.irfft2(fft.rfft2(padded, size) * fft.rfft2(other, size).conj(), size)
    return product[: padded.shape[0] - other.shape[0] + 1, : padded.shape[1] - other.shape[1] + 1]


@dataclass(frozen=True)
class Fit:
    """The share of the canopy's variance that a linear mix of the colours explains, at each (south, east) shift."""

    explained: np.ndarray
    pixels: int
    pixel: float

    @classmethod
    def of(cls, values: np.ndarray, pixel: float) -> "Fit":
        """From a (plane, row, col) stack of colours and then the height."""
        reach = round(SEARCHED / pixel)
        known = ~np.isnan(values[0]) & ~np.isnan(values[HEIGHT])
        canopy = _band_pass(np.sqrt(values[HEIGHT].clip(0)), known, pixel)
        if known.sum() * pixel**2 < 200 or canopy[known].std() < 0.1:
            return cls(np.zeros((2 * reach + 1,) * 2), 0, pixel)
        bands = [band for band in values[:HEIGHT] if not np.isnan(band[known]).any()]
        colours = np.stack([_band_pass(np.log(band.clip(0) + 0.05), known, pixel) for band in bands])
        padded = np.pad(colours, ((0, 0), (reach, reach), (reach, reach)))
        cross = np.stack([_correlation(band, canopy) for band in padded])
        flat = colours.reshape(len(bands), -1).astype(np.float64)
        inverse = np.linalg.inv(flat @ flat.T + 1e-5 * known.sum() * np.eye(len(bands)))
        return cls(np.einsum("irc,ij,jrc->rc", cross, inverse, cross) / (canopy**2).sum(), int(known.sum()), pixel)

    @classmethod
    def pooled(cls, fits: Iterable["Fit"]) -> "Fit":
        fits = list(fits)
        pixels = sum(fit.pixels for fit in fits)
        return cls(np.sum([fit.explained * fit.pixels for fit in fits], axis=0) / max(pixels, 1), pixels, fits[0].pixel)

    def shift(self, within: float = MAX_SHIFT) -> Shift:
        """Zero where there is no clear peak within reach."""
        south, east = (np.indices(self.explained.shape) - len(self.explained) // 2) * self.pixel
        distance = np.hypot(south, east)
        best = np.argmax(np.where(distance <= within, self.explained, -1))
        if self.explained.flat[best] < MIN_EXPLAINED or distance.flat[best] > within - self.pixel:
            return 0.0, 0.0
        return round(float(east.flat[best]), 2) + 0.0, round(float(-south.flat[best]), 2) + 0.0


def survey_shift(fits: Iterable[Fit]) -> dict[str, Any]:
    """The content of alignment.json. One shift serves the survey: shifts by window measure no better."""
    fit = Fit.pooled(fits)
    measured = fit.shift(SEARCHED)
    widest = PLOT_SHIFT if fit.pixels * fit.pixel**2 < SMALL_PLOT else MAX_SHIFT
    applied = measured if MIN_SHIFT <= np.hypot(*measured) <= widest else (0.0, 0.0)
    explained = round(float(fit.explained.max()), 3)
    return {"format_version": 1, "measured_m": measured, "applied_m": applied, "explained": explained}
