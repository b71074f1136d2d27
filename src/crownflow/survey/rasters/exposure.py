"""Making dark images, such as linear reflectance, look like ordinary orthophotos."""

import math
import statistics

from crownflow.survey.source import Exposure, Header, Source

# Of the 8-bit orthophotos that the networks learned from: the median brightness, and the logarithm of the ratio
# between the 90th percentile and that.
USUAL_MIDDLE, USUAL_SPREAD = 0.52, 0.33
DARK, DARK_BYTES = 0.3, 0.15  # a median under this share of white; 8-bit images were made to be looked at
DISPLAY_GAMMA = 2.2
HEADROOM = 1.15  # above the 90th percentile, for scenes that are mostly water or shade
NOTE = (
    "It is dark, as linear reflectance is, so it was brightened to look like an ordinary photo. NDVI comes from the "
    "stored values. `brighten=false` turns that off."
)


def _levels(source: Source, header: Header, *colours: str) -> list[float]:
    """The median, the 90th and the 99.9th percentile of those colours, as shares of white."""
    bands = [source.bands[colour] for colour in colours if colour in source.bands]
    rows = [min(header.levels, key=lambda row: abs(row[0] - band))[1:] for band in bands if header.levels]
    return [statistics.fmean(values) / source.white for values in zip(*rows)]


def _pooled(images: list[tuple[Source, Header]], *colours: str) -> list[float]:
    levels = (_levels(source, header, *colours) for source, header in images)
    return [statistics.median(values) for values in zip(*filter(None, levels))]


def _rounded(value: float) -> float:
    """Coarsely, so that one more tile seldom reruns the others."""
    return round(2 ** (round(8 * math.log2(value)) / 8), 6)


def exposure_of(images: list[tuple[Source, Header]]) -> Exposure | None:
    """One for all images of a type and scale, so that tiles agree. None if they are bright enough."""
    middle, upper, _ = _pooled(images, "red", "green", "blue") or [0, 0, 0]
    if not 0 < middle < (DARK_BYTES if images[0][1].dtype == "uint8" else DARK):
        return None
    # Linear values spread more widely than a photo's, and a photo that is only underexposed needs no gamma.
    gamma = round(min(DISPLAY_GAMMA, max(1.0, math.log(upper / middle) / USUAL_SPREAD)), 1)
    visible = max(middle / USUAL_MIDDLE**gamma, HEADROOM * upper)
    infrared = max([visible, *_pooled(images, "nir")[2:]])  # leaves reflect ten times as much of it
    return Exposure(_rounded(visible), _rounded(infrared), gamma)
