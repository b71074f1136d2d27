"""The unit of each file's heights. A wrong one makes trees three times too tall, so doubt stops the run."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from crownflow.errors import SurveyError
from crownflow.survey.crs import horizontal_unit
from crownflow.survey.header_cache import Headers, matches
from crownflow.survey.source import HEIGHT_RASTERS

UNITS = {"m": 1.0, "cm": 0.01, "ft": 0.3048, "us-ft": 1200 / 3937}


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-4)  # the two feet differ by 0.1 mm over a tree


def _name(unit: float) -> str:
    return "feet" if _same(unit, UNITS["ft"]) else "metres" if unit == 1 else f"units of {unit:g} m"


def height_units(
    headers: Headers, setting: str | Mapping[str, str] | None
) -> Iterator[tuple[tuple[str, Path], float, str | None]]:
    """Each file with heights, the metres in one unit of them, and a note if that was assumed."""
    heights = {key: header for key, header in headers.items() if key[0] in ("lidar", *HEIGHT_RASTERS)}
    stated: dict[tuple[str, str | None], dict[float, Path]] = defaultdict(dict)
    for (kind, path), header in heights.items():
        if header.z_unit and not header.z_disputed:
            stated[kind, header.crs].setdefault(header.z_unit, path)
    by_glob, doubts = setting if isinstance(setting, Mapping) else {}, []
    for key, header in heights.items():
        kind, path = key
        chosen = next((name for pattern, name in by_glob.items() if matches(path, pattern)), None)
        across = horizontal_unit(str(header.crs))
        usual = across or 1.0
        if header.z_unit and not header.z_disputed and not chosen:
            yield key, header.z_unit, None
        elif chosen := chosen or (setting if isinstance(setting, str) else None):
            yield key, UNITS[chosen], f"Heights were read in {_name(UNITS[chosen])}, as `z_unit` says."
        elif header.z_disputed:
            doubts.append(f"{path}: its WKT and its GeoKeys state different height units.")
        elif others := [(unit, other) for unit, other in stated[kind, header.crs].items() if not _same(unit, usual)]:
            doubts.append(
                f"{path}: it states no height unit. Its CRS suggests {_name(usual)}, but {others[0][1].name} has "
                f"heights in {_name(others[0][0])}."
            )
        else:
            note = f"No height unit is stated. Heights were read in {_name(usual)}. If that is wrong, set `z_unit`."
            yield key, usual, None if across == 1 else note
    if doubts:
        raise SurveyError("\n".join(f"{doubt} Set `z_unit` to m, ft or us-ft." for doubt in doubts))
