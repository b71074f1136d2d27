"""Making sense of the CRS that a file states, and choosing the survey's."""

import math
import re
from functools import cache

from pyproj import CRS, Proj
from pyproj.exceptions import CRSError, ProjError

from crownflow.geometry.grid import Bounds
from crownflow.survey.frame import Frame, transformer

MAX_SCALE_ERROR = 0.005  # UTM and national grids stay well inside this; Web Mercator does not
SAME_PLACE = 0.005  # metres
DEGREE = 111_000  # metres, roughly


@cache
def split_crs(text: str | None) -> tuple[str | None, float | None]:
    """The horizontal CRS, as its code where it has one, and the vertical unit in metres if stated."""
    if not text or not text.strip("\0 '\""):
        return None, None
    try:
        crs = CRS.from_user_input(text.strip("\0"))
    except CRSError:
        return None, None
    crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
    z_unit = next((axis.unit_conversion_factor for axis in crs.axis_info if axis.direction == "up"), None)
    crs = crs.sub_crs_list[0] if crs.is_compound else crs.to_2d()
    crs = crs.source_crs if crs.is_bound and crs.source_crs else crs
    if named := re.fullmatch(r"EPSG:\d+", crs.name):  # some writers keep the code only as the name
        return named.group(), z_unit
    if not (crs.is_projected or crs.is_geographic):
        return None, z_unit
    code = crs.to_epsg(min_confidence=90)
    return (f"EPSG:{code}" if code else crs.to_wkt()), z_unit


@cache
def crs_name(crs: str) -> str:
    return crs if crs.startswith("EPSG:") else CRS(crs).name


@cache
def horizontal_unit(crs: str) -> float | None:
    """Metres in one unit of the CRS, or None for longitude and latitude."""
    parsed = CRS(crs)
    return None if parsed.is_geographic else parsed.axis_info[0].unit_conversion_factor


def rough_unit(crs: str | None) -> float:
    """About how many metres one unit is, for thresholds that are applied before the CRS is settled."""
    return (horizontal_unit(crs) or DEGREE) if crs else 1.0


def same_coordinates(first: str, second: str, bounds: Bounds) -> bool:
    """Whether two CRSs give the same numbers over `bounds`, whatever they are called."""
    if first == second:
        return True
    if horizontal_unit(first) is None or horizontal_unit(second) is None:
        return False
    corners = [bounds[:2], bounds[2:], (bounds.left, bounds.top)]
    return all(math.dist(xy, transformer(first, second).transform(*xy)) < SAME_PLACE for xy in corners)


def _true_to_scale(crs: str, lon: float, lat: float) -> bool:
    if horizontal_unit(crs) is None or "Pseudo" in CRS(crs).name:
        return False
    try:
        factors = Proj(crs).get_factors(lon, lat)
    except (CRSError, ProjError):
        return True
    return all(abs(scale - 1) < MAX_SCALE_ERROR for scale in (factors.meridional_scale, factors.parallel_scale))


def _middle(files: list[tuple[str, Bounds]]) -> tuple[float, float]:
    """Longitude and latitude of the middle of all files; NaN if none has a place on Earth."""
    places = [transformer(crs, "EPSG:4326").transform(*box.centre) for crs, box in files]
    if not (places := [(lon, lat) for lon, lat in places if abs(lon) <= 360 and abs(lat) <= 90]):
        return math.nan, math.nan
    first = places[0][0]
    lons = [first + (lon - first + 180) % 360 - 180 for lon, _ in places]  # unbroken across the 180th meridian
    lats = [lat for _, lat in places]
    return (min(lons) + max(lons)) / 2, (min(lats) + max(lats)) / 2


def choose_frame(leading: list[tuple[str, Bounds]], others: list[str]) -> Frame:
    """The CRS of the leading layer's files, or the local UTM zone if they have several or an unfit one."""
    crs, bounds = leading[0]
    distinct = dict(leading)
    lon, lat = _middle(leading)
    single = all(same_coordinates(crs, other, bounds) for other in distinct)
    if math.isnan(lon):
        return Frame("EPSG:32631")  # any will do: each file is then refused for its coordinates
    if not (single and _true_to_scale(crs, lon, lat)):
        zone = int((lon + 180) // 6) % 60 + 1
        return Frame(f"EPSG:{(32600 if lat >= 0 else 32700) + zone}")
    # GIS software deals better with a code than with a private definition of the same thing.
    coded = (other for other in [crs, *distinct, *others] if other.startswith("EPSG:"))
    crs = next((other for other in coded if same_coordinates(crs, other, bounds)), crs)
    return Frame(crs, horizontal_unit(crs) or 1.0)
