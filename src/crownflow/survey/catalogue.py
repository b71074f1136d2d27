"""A survey: its files with CRS, units and bands settled, and everything that had to be assumed."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import shapely

from crownflow.config.settings import Config
from crownflow.errors import ConfigError, SurveyError
from crownflow.survey.bands import cube_bands, image_bands, white_level
from crownflow.survey.crs import choose_frame, crs_name, horizontal_unit, same_coordinates, split_crs
from crownflow.survey.discovery import find_files
from crownflow.survey.frame import Frame
from crownflow.survey.grid import Bounds
from crownflow.survey.header_cache import read_headers, stamp
from crownflow.survey.source import HEIGHT_RASTERS, IMAGES, KINDS, Header, Source

Headers = dict[tuple[str, Path], Header]
NEIGHBOUR_DISTANCE = 50_000  # CRS units within which a file without a CRS may take another's


@dataclass(frozen=True)
class Survey:
    frame: Frame
    sources: list[Source]
    notes: list[str]

    def of(self, *kinds: str) -> list[Source]:
        return [source for source in self.sources if source.kind in kinds]

    @property
    def height_kind(self) -> str | None:
        """The layer that heights come from."""
        return next((kind for kind in ("lidar", "chm", "dsm") if self.of(kind)), None)

    @property
    def colours(self) -> set[str]:
        return {colour for source in self.of(*IMAGES) for colour in source.bands} - {"alpha"}

    @property
    def footprints(self) -> list[Bounds]:
        """Where trees can be found."""
        return [source.bounds for source in self.of("imagery", self.height_kind or "imagery")]


class _Notes:
    """One line for each assumption, however many files it concerns."""

    def __init__(self) -> None:
        self._files: dict[str, list[Path]] = defaultdict(list)

    def add(self, path: Path, *texts: str | None) -> None:
        for text in filter(None, texts):
            self._files[text].append(path)

    def lines(self) -> list[str]:
        return [
            f"{paths[0].parent.name}/{paths[0].name}{f' and {len(paths) - 1} more' if paths[1:] else ''}: {text}"
            for text, paths in self._files.items()
        ]


def _bounds(header: Header) -> Bounds:
    assert header.bounds is not None
    return Bounds(*header.bounds)


def _fill_missing_crs(headers: Headers, setting: str | None, notes: _Notes) -> Headers:
    fallback = split_crs(setting)[0]
    if setting and not fallback:
        raise ConfigError(f"crs: {setting!r} is not a known CRS. Give a code such as EPSG:25833.")
    stated = [header for header in headers.values() if header.crs]
    index = shapely.STRtree([shapely.box(*_bounds(header)) for header in stated])
    filled = dict(headers)
    for (kind, path), header in headers.items():
        if header.crs:
            continue
        bounds = _bounds(header)
        nearest = index.query_nearest(shapely.box(*bounds), max_distance=NEIGHBOUR_DISTANCE)
        choices = sorted({str(stated[i].crs) for i in nearest})
        if choices and all(same_coordinates(choices[0], other, bounds) for other in choices):
            crs, origin = choices[0], "its neighbours"
        elif fallback:
            crs, origin = fallback, "the `crs` setting"
        else:
            raise SurveyError(
                f"{path}: it states no CRS, and no neighbouring file settles it. Set `crs`, such as crs=EPSG:25833."
            )
        notes.add(path, f"No CRS is stated. {crs_name(crs)} was taken from {origin}.")
        filled[kind, path] = replace(header, crs=crs)
    return filled


def _place(kind: str, path: Path, header: Header, frame: Frame) -> Source:
    crs, native = str(header.crs), _bounds(header)
    crs = frame.crs if same_coordinates(crs, frame.crs, native) else crs
    bounds = frame.bounds_from(crs, native)
    if not all(map(math.isfinite, bounds)):
        raise SurveyError(f"{path}: its coordinates are impossible in {crs_name(crs)}. Assign it the right CRS.")
    unit = horizontal_unit(crs)
    pixel = header.pixel and header.pixel * (frame.unit if crs == frame.crs else math.sqrt(bounds.area / native.area))
    if min(bounds.width, bounds.height) == 0:
        bounds = bounds.buffer(0.01)
    return Source(str(path), kind, stamp(path), crs, bounds, header.count, header.z_unit or unit or 1.0, pixel)


def _check_overlap(survey: Survey, leading: str) -> None:
    lead = survey.of(leading)
    index = shapely.STRtree([shapely.box(*source.bounds) for source in lead])
    for kind in KINDS:
        if (layer := survey.of(kind)) and not index.query([shapely.box(*source.bounds) for source in layer]).size:
            gap = math.dist(layer[0].bounds.centre, lead[0].bounds.centre)
            raise SurveyError(
                f"{layer[0].path}: the {kind} layer does not overlap the {leading} layer. This file lies "
                f"{gap / 1000:,.1f} km from {lead[0].path}. Check that each file states the right CRS, or remove "
                "the layer that belongs to another place."
            )


def open_survey(config: Config, cache: Path | None = None) -> Survey:
    """Find and check the survey's files. Only headers and small samples are read."""
    files = find_files(Path(config.data) if config.data else None, config.inputs.given())
    notes = _Notes()
    headers = {}
    for (kind, path), header in read_headers(files, cache).items():
        notes.add(path, *header.notes, None if header.bounds else "The file is empty, and was left out.")
        if header.bounds:
            headers[kind, path] = header
    headers = _fill_missing_crs(headers, config.crs, notes)
    kinds = {kind for kind, _ in headers}
    leading = next((kind for kind in ("lidar", "chm", "dsm", "imagery") if kind in kinds), None)
    if leading is None:
        raise SurveyError(f"{config.data or 'inputs'}: every LiDAR file is empty. Export the points again.")
    frame = choose_frame(
        [(str(header.crs), _bounds(header)) for (kind, _), header in headers.items() if kind == leading],
        sorted({str(header.crs) for header in headers.values()}),
    )
    brightest: dict[tuple[str, str], float] = defaultdict(float)
    for (kind, _), header in headers.items():
        brightest[kind, header.dtype] = max(brightest[kind, header.dtype], header.brightest)
    sources = []
    for (kind, path), header in headers.items():
        source = _place(kind, path, header, frame)
        if kind in IMAGES:
            bands, note = (
                image_bands(path, header, config.bands)
                if kind == "imagery"
                else cube_bands(path, header, config.wavelengths)
            )
            source = replace(source, bands=bands, white=white_level(header.dtype, brightest[kind, header.dtype]))
            notes.add(path, note)
        elif kind in ("lidar", *HEIGHT_RASTERS) and not header.z_unit and source.z_unit != 1:
            notes.add(path, "No height unit is stated. Heights were read in feet, like the coordinates.")
        if kind in ("chm", "dsm") and kind != leading:
            notes.add(path, f"Not used: heights come from the {leading} layer.")
        else:
            sources.append(source)
    survey = Survey(frame, sources, notes.lines())
    _check_overlap(survey, leading)
    return survey
