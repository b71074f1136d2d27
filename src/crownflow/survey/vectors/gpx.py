"""Trees as the waypoints of a GPX file, from a GPS receiver or a phone."""

from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd
import shapely

from crownflow.errors import SurveyError
from crownflow.survey.vectors.spreadsheets import typed
from crownflow.text import decode


def _name(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields(waypoint: ElementTree.Element) -> dict[str, str]:
    """Also those under <extensions>, where GIS programs put a layer's columns."""
    return {_name(field): text for field in waypoint.iter() if (text := (field.text or "").strip())}


def read_waypoints(path: Path) -> gpd.GeoDataFrame:
    try:
        root = ElementTree.fromstring(decode(path.read_bytes())[0].strip("\x1a\0 \t\r\n"))
        waypoints = [element for element in root if _name(element) == "wpt"]
        places = [[float(point.get(axis, "").replace(",", ".")) for axis in ("lon", "lat")] for point in waypoints]
    except (ElementTree.ParseError, ValueError) as error:
        raise SurveyError(f"{path}: cannot read it as GPX ({error}). Export the waypoints again.") from error
    if not waypoints:
        raise SurveyError(f"{path}: it holds no waypoints, and tracks are no trees. Mark each tree as a waypoint.")
    cells = pd.DataFrame(map(_fields, waypoints), dtype="string").fillna("")
    columns = pd.DataFrame({name: typed(cells[name]) for name in cells if name != "geometry"}, range(len(places)))
    return gpd.GeoDataFrame(columns, geometry=shapely.points(places), crs="EPSG:4326")
