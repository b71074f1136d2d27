"""Headers of LAS, LAZ and COPC files. Bounds that look wrong are measured from the points."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from crownflow.errors import SurveyError
from crownflow.geometry.grid import Bounds
from crownflow.survey.crs import DEGREE, rough_unit
from crownflow.survey.frame import LON_LAT
from crownflow.survey.lidar.chunks import HIGHEST_Z, damaged_lidar
from crownflow.survey.lidar.crs import stated_crs
from crownflow.survey.lidar.extent import measure_extent
from crownflow.survey.lidar.layout import read_layout
from crownflow.survey.lidar.points import BOUNDS_TOLERANCE
from crownflow.survey.limits import MAX_LIDAR_SIDE
from crownflow.survey.source import Header

LONG_SIDE = 2000  # metres; a shorter file has too few tiles for empty ones to matter
MIN_DENSITY = 0.25  # points in a square metre; bounds that are emptier than this hide a flight line or a stray
QUICK_POINTS = 10**7  # decoded in seconds
EARTH = (6_350_000, 6_390_000)  # metres from its middle to its surface
MAX_STEP = 2.0  # metres between the coordinates that a file can store
STRAYS = "Stray points far from the others were left out."


def _side(bounds: Bounds, unit: float) -> float:
    return max(bounds.width, bounds.height) * unit


def _measured(path: Path, header: Header, claimed: Bounds, *, asked: bool) -> Header:
    unit = rough_unit(header.crs)
    bounds, parts, strays = measure_extent(path, unit)
    notes = list(header.notes)
    if strays:
        notes.append(STRAYS)
    elif MAX_LIDAR_SIDE < _side(claimed, unit) < np.inf and not asked:
        return header  # nothing explains the claim, so the limits refuse it
    elif np.allclose(bounds, claimed, rtol=0, atol=BOUNDS_TOLERANCE / 2 / unit):
        bounds = claimed
    elif claimed.clip(bounds) != bounds or not claimed.area < 4 * bounds.area:
        notes.append("The bounds in its header are wrong. They were measured from the points.")
    patchy = _side(bounds, unit) > LONG_SIDE and sum(part.area for part in parts) < bounds.area / 2
    return replace(header, bounds=bounds, strays=strays, parts=list(parts) if patchy else [], notes=notes)


def _on_the_globe(sample: np.ndarray) -> bool:
    radius = np.linalg.norm(sample, axis=1)
    return bool(((EARTH[0] < radius) & (radius < EARTH[1]) & (abs(sample[:, 2]) > HIGHEST_Z)).all())


def _geocentric(path: Path, count: int, crs: str | None, notes: list[str]) -> Header:
    """The box in its header is tilted against the ground, so the points are always measured."""
    if not crs:
        crs, notes = "EPSG:4978", [*notes, "It states no CRS. Its numbers are geocentric, and were read as EPSG:4978."]
    bounds, _, strays = measure_extent(path, DEGREE, crs)
    notes = [*notes, STRAYS] if strays else notes
    return Header(bounds, LON_LAT, 1.0, count, notes=notes, strays=strays, geocentric=crs)


def read_lidar_header(path: Path, *, measure: bool = False, asked: bool = False) -> Header:
    """`measure` decodes every point, whatever the header says. If the user `asked`, any claim is overruled."""
    with damaged_lidar(path), path.open("rb") as file:
        layout = read_layout(file)
        if layout.count == 0:
            return Header(None)
        crs, z_units, notes, geocentric = stated_crs(layout)
    if layout.counts_disagree:
        notes.append("The two point counts in its header disagree. The one that fits its content was used.")
    if geocentric or (not crs and _on_the_globe(layout.sample)):
        return _geocentric(path, layout.count, geocentric, notes)
    claimed, unit = Bounds(*layout.bounds), rough_unit(crs)
    if unit == DEGREE and (abs(layout.sample[:, :2]) > (360, 90)).any(axis=1).all():
        raise SurveyError(
            f"{path}: it states longitude and latitude, but its numbers are not. Assign it the right CRS."
        )
    if (step := max(abs(layout.scales[:2])) * unit) > MAX_STEP:
        raise SurveyError(
            f"{path}: its coordinates are rounded to about {step:,.0f} m. Check its CRS, or export it again with a "
            "finer scale (1e-7 for degrees)."
        )
    header = Header(claimed, crs, z_units[0] if z_units else None, layout.count, notes=notes)
    header = replace(header, z_disputed=len(z_units) > 1)
    valid = np.isfinite(claimed).all() and claimed.buffer(BOUNDS_TOLERANCE / unit).holds(*layout.sample.T[:2]).all()
    side = _side(claimed, unit)
    if valid and side > MAX_LIDAR_SIDE and layout.count > QUICK_POINTS and not asked:
        return header
    if measure or asked or not valid or (side > LONG_SIDE and layout.count < MIN_DENSITY * claimed.area * unit**2):
        return _measured(path, header, claimed, asked=asked)
    return header
