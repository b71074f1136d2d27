"""Which band is which colour, which value is white, and how a dark image is brightened."""

import math
import re
import statistics
from fnmatch import fnmatch
from pathlib import Path

from crownflow.errors import ConfigError, SurveyError
from crownflow.survey.finding.names import is_photo
from crownflow.survey.source import COLOURS, Exposure, Header, Source

CENTRES = {"blue": 470, "green": 550, "red": 660, "nir": 830}  # nanometres
MAX_OFFSET = {"blue": 35, "green": 35, "red": 35, "nir": 80}
_NAMES = {"nir": r"\b(nir|near.?infra.?red|infra.?red|ir|n)\b", "red": r"\b(red|r)\b(?!.?edge)"}
_NAMES |= {"green": r"\b(green|g)\b", "blue": r"\b(blue|b)\b"}
UNNAMED = ("undefined", "gray", "grey")
WHITE_LEVELS = (1, 255, 1023, 2047, 4095, 16383, 65535)
GREY_NOTE = (
    "It is grey. Without colour, trees are harder to tell from roofs and shadows, and many may be missed. Use colour "
    "imagery, add heights, or give some `labels`. If the file is one band of an image, put its colour in its name."
)
OTHER_SCALE = 32  # times darker than its neighbours: no shadow does that, only another bit depth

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


def colour_named(name: str) -> str | None:
    words = name.lower().replace("_", " ")
    if re.search(r"short|swir|thermal|lwir", words):
        return None
    return next((colour for colour, pattern in _NAMES.items() if re.search(pattern, words)), None)


def _by_wavelength(wavelengths: list[float]) -> dict[str, int]:
    nanometres = [value * 1000 if value < 30 else value for value in wavelengths]
    nearest = {
        colour: min((abs(value - centre), band) for band, value in enumerate(nanometres, 1))
        for colour, centre in CENTRES.items()
    }
    return {colour: band for colour, (offset, band) in nearest.items() if offset <= MAX_OFFSET[colour]}


def _by_name(names: list[str]) -> dict[str, int]:
    bands: dict[str, int] = {}
    for band, name in enumerate(names, 1):
        if colour := colour_named(name):
            bands.setdefault(colour, band)
    return bands


def _stated_order(path: Path, setting: str | dict[str, str] | None) -> str | None:
    if not isinstance(setting, dict):
        return setting
    return next((order for glob, order in setting.items() if fnmatch(str(path), f"*/{glob.lstrip('/')}")), None)


def measured_bands(header: Header) -> list[int]:
    return [band for band, name in enumerate(header.band_names, 1) if name not in ("alpha", "empty")]


def _one_band(path: Path, header: Header, band: int) -> tuple[dict[str, int], str]:
    name = header.band_names[band - 1]
    if colour_named(name) == "nir" or re.search(r"(?<![a-z])nir(?![a-z])", path.stem.lower()):
        return {"nir": band}, "Its one band was read as near infrared."
    if name == "palette" or (header.dtype.startswith("float") and header.brightest > 2 and not is_photo(path.stem)):
        raise SurveyError(
            f"{path}: it has a palette, or one band that may hold heights, and imagery needs colours or greys. "
            "Export it as RGB or as 8-bit grey, or move a height raster to chm/, dsm/ or dtm/."
        )
    return dict.fromkeys(COLOURS[:3], band), GREY_NOTE


def image_bands(path: Path, header: Header, setting: str | dict[str, str] | None) -> tuple[dict[str, int], str | None]:
    """Band numbers by colour, and what had to be assumed."""
    names = header.band_names
    alpha = {"alpha": names.index("alpha") + 1} if "alpha" in names else {}
    count = len(measured := measured_bands(header))
    order = _stated_order(path, setting)
    if count == 1:
        bands, grey_note = _one_band(path, header, measured[0])
        return bands | alpha, grey_note
    if count == 3 and header.looks_grey:
        return dict.fromkeys(COLOURS[:3], measured[1]) | alpha, GREY_NOTE
    if order:
        given = order.split(",")
        if len(given) > len(names):
            raise ConfigError(f"{path}: it has {len(names)} bands, but `bands` names {len(given)}. Correct `bands`.")
        alpha = {role: band for role, band in alpha.items() if band > len(given)}
        return alpha | {name: band for band, name in enumerate(given, 1) if name in (*COLOURS, "alpha")}, None
    bands = _by_wavelength(header.wavelengths) if header.wavelengths else _by_name(names)
    note = None
    if not {"red", "green"} <= bands.keys():
        if count not in (3, 4) or any(band != COLOURS.index(colour) + 1 for colour, band in bands.items()):
            raise SurveyError(
                f"{path}: cannot tell which of its {count} bands are which colour. Set `bands`, such as "
                "bands=blue,green,red,skip,nir. Imagery needs at least red and green."
            )
        bands |= dict(zip(COLOURS[:3], measured))
        note = "The bands have no names, and were read as red, green, blue."
    unnamed = [band for band in measured if band not in bands.values() and names[band - 1] in UNNAMED]
    if unnamed and "nir" not in bands and not header.wavelengths:
        if count == 4:
            bands["nir"], note = unnamed[0], "The four bands were read as red, green, blue and near infrared."
        else:
            note = f"Of {count} bands, only those marked as red, green and blue were read. Set `bands` to use others."
    if header.looks_infrared and (bands["red"], bands["green"]) == (1, 2):
        order = "nir,red,green,blue" if count > 3 else "nir,red,green"
        note = f"The image was read as RGB but looks like colour infrared. If it is, set bands={order}."
    return bands | alpha, note


def cube_bands(path: Path, header: Header, setting: list[float] | None) -> tuple[dict[str, int], str | None]:
    wavelengths = header.wavelengths or setting
    if not wavelengths:
        return {}, "The cube states no wavelengths, so the masks do not use it. Set `wavelengths` to change that."
    if len(wavelengths) != len(header.band_names):
        raise ConfigError(
            f"{path}: it has {len(header.band_names)} bands, but `wavelengths` lists {len(wavelengths)}. "
            "Give one wavelength for each band."
        )
    return _by_wavelength(wavelengths), None


def _level(brightest: float) -> float:
    # Reflectance passes 1 in highlights.
    return 1.0 if brightest <= 2 else float(next((level for level in WHITE_LEVELS if brightest <= level), 65535))


def white_level(header: Header, brightest: float) -> tuple[float, str | None]:
    """The sensor's full scale, and what was assumed. `brightest` is of all files of this type, so that tiles agree."""
    if header.dtype == "uint8":
        return 255.0, None
    own, shared = _level(header.brightest), _level(brightest)
    white = own if header.brightest and own * OTHER_SCALE <= shared else shared
    return white, f"Its {header.dtype} values were read on a scale from 0 to {white:g}."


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
