"""Which band is which colour, and which value is white."""

import re
from fnmatch import fnmatch
from pathlib import Path

from crownflow.errors import ConfigError, SurveyError
from crownflow.survey.source import COLOURS, Header

CENTRES = {"blue": 470, "green": 550, "red": 660, "nir": 830}  # nanometres
MAX_OFFSET = {"blue": 35, "green": 35, "red": 35, "nir": 80}
_NAMES = {"nir": r"\b(nir|near.?infra.?red|infra.?red|ir|n)\b", "red": r"\b(red|r)\b(?!.?edge)"}
_NAMES |= {"green": r"\b(green|g)\b", "blue": r"\b(blue|b)\b"}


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
        if colour := next((c for c, pattern in _NAMES.items() if re.search(pattern, name.replace("_", " "))), None):
            bands.setdefault(colour, band)
    return bands


def _stated_order(path: Path, setting: str | dict[str, str] | None) -> str | None:
    if not isinstance(setting, dict):
        return setting
    return next((order for glob, order in setting.items() if fnmatch(str(path), f"*/{glob.lstrip('/')}")), None)


def image_bands(path: Path, header: Header, setting: str | dict[str, str] | None) -> tuple[dict[str, int], str | None]:
    """Band numbers by colour, and what had to be assumed."""
    names = header.band_names
    alpha = {"alpha": names.index("alpha") + 1} if "alpha" in names else {}
    count = len(names) - len(alpha)
    if order := _stated_order(path, setting):
        given = order.split(",")
        if len(given) > len(names):
            raise ConfigError(f"{path}: it has {len(names)} bands, but `bands` names {len(given)}. Correct `bands`.")
        alpha = {role: band for role, band in alpha.items() if band > len(given)}
        return alpha | {name: band for band, name in enumerate(given, 1) if name in (*COLOURS, "alpha")}, None
    bands = _by_wavelength(header.wavelengths) if header.wavelengths else _by_name(names)
    note = None
    if not {"red", "green"} <= bands.keys():
        if count not in (3, 4):
            raise SurveyError(
                f"{path}: cannot tell which of its {count} bands are which colour. Set `bands`, such as "
                "bands=blue,green,red,skip,nir. Imagery needs at least red and green."
            )
        bands, note = {"red": 1, "green": 2, "blue": 3}, "The bands have no names, and were read as red, green, blue."
    if count == 4 and "nir" not in bands and 4 not in bands.values() and not header.wavelengths:
        bands["nir"], note = 4, "The four bands were read as red, green, blue and near infrared."
    if header.looks_infrared and "nir" not in bands:
        note = "The image was read as RGB but looks like colour infrared. If it is, set bands=nir,red,green."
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


def white_level(dtype: str, brightest: float) -> float:
    """The full scale of the sensor, from the brightest value that any file of this type holds."""
    if dtype == "uint8":
        return 255.0
    if brightest <= 1.5:
        return 1.0
    return float(next((level for level in (255, 1023, 2047, 4095, 16383) if brightest <= level), 65535))
