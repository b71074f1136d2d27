"""Arrays as images that can be inlined in a page."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageColor

LEVELS = 63  # more shades would not be seen, and would compress worse
BACKGROUND = "#1c2522"  # the map's, for gaps in a JPEG
RED, GREEN, BLUE, NIR = range(4)


@dataclass(frozen=True)
class Ramp:
    """Colours spread evenly from `low` to `high`."""

    label: str
    colours: tuple[str, ...]
    low: float = 0
    high: float = 1
    unit: str = ""
    classes: tuple[str, ...] = ()  # a name for each colour, where values are classes


def _data_url(image: Image.Image, kind: str, **options: Any) -> str:
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def shaded(values: np.ndarray, ramp: Ramp) -> str:
    """A PNG of (row, col) values, clear where they are NaN."""
    share = ((values - ramp.low) / (ramp.high - ramp.low)).clip(0, 1)
    image = Image.fromarray(np.nan_to_num(share * (LEVELS - 1) + 0.5, nan=LEVELS).astype(np.uint8))
    stops = np.array([ImageColor.getrgb(colour) for colour in ramp.colours])
    palette = [np.interp(np.linspace(0, 1, LEVELS), np.linspace(0, 1, len(stops)), channel) for channel in stops.T]
    image.putpalette(np.column_stack(palette).round().astype(np.uint8).tobytes() + bytes(3))
    return _data_url(image, "png", transparency=LEVELS, compress_level=1)


def photograph(colours: np.ndarray) -> str | None:
    """A JPEG of (4, row, col) colours: natural if the bands allow, else infrared, else grey. None without data."""
    present = [band for band in range(len(colours)) if not np.isnan(colours[band]).all()]
    if not present:
        return None
    choices = ([RED, GREEN, BLUE], [NIR, RED, GREEN], present[:1] * 3)
    bands = next(choice for choice in choices if set(choice) <= set(present))
    channels = [
        np.where(np.isnan(colours[band]), np.float32(gap), colours[band] * 255 + 0.5).clip(0, 255).astype(np.uint8)
        for band, gap in zip(bands, ImageColor.getrgb(BACKGROUND))
    ]
    return _data_url(Image.merge("RGB", [Image.fromarray(channel) for channel in channels]), "jpeg", quality=80)
