"""A survey: its files with CRS, units and bands settled, and everything that had to be assumed."""

import math
import statistics
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import shapely

from crownflow.errors import ConfigError, SurveyError
from crownflow.geometry.grid import Bounds
from crownflow.survey.crs import choose_frame, crs_name, same_coordinates, split_crs
from crownflow.survey.discovery import find_files
from crownflow.survey.frame import Frame
from crownflow.survey.header_cache import Headers, read_headers, stamp
from crownflow.survey.height_units import height_units
from crownflow.survey.holes import hole_record
from crownflow.survey.limits import check_source, check_tiles
from crownflow.survey.rasters.bands import cube_bands, image_bands, white_level
from crownflow.survey.rasters.checks import check_heights
from crownflow.survey.settings import SurveySettings
from crownflow.survey.source import IMAGES, KINDS, Header, Source

NEIGHBOUR_DISTANCE = 50_000  # CRS units within which a file without a CRS may take another's
SPARSE_DENSITY = 1.5  # points in a square metre


@dataclass(frozen=True)
class Survey:
    frame: Frame
    sources: list[Source]
    notes: list[str]
    parts: dict[str, list[Bounds]] = field(default_factory=dict)  # of files that fill little of their bounds, by path

    @property
    def image_pixel(self) -> float | None:
        """Metres; the median of the orthophotos, or else of the cubes whose colours are known."""
        images = self.of("imagery") or [source for source in self.of("spectral") if source.bands]
        return statistics.median(source.pixel for source in images) if images else None

    def of(self, *kinds: str) -> list[Source]:
        return [source for source in self.sources if source.kind in kinds]

    @property
    def height_kind(self) -> str | None:
        """The layer that heights come from."""
        return next((kind for kind in ("lidar", "chm", "dsm") if self.of(kind)), None)

    @property
    def colours(self) -> set[str]:
        return {colour for source in self.of(*IMAGES) for colour in source.bands} - {"alpha"}

    def covered(self, *kinds: str) -> list[tuple[str, Bounds]]:
        """Paths with the rectangles that they cover. A diagonal flight line has many."""
        return [
            (source.path, box) for source in self.of(*kinds) for box in self.parts.get(source.path, [source.bounds])
        ]

    @property
    def footprints(self) -> list[Bounds]:
        """Where trees can be found."""
        return [box for _, box in self.covered("imagery", self.height_kind or "imagery")]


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
    fallback, fallback_unit = split_crs(setting)
    if setting and not fallback:
        raise ConfigError(f"crs: {setting!r} is not a known CRS. Give a code such as EPSG:25833.")
    stated = [(kind, header) for (kind, _), header in headers.items() if header.crs]
    index = shapely.STRtree([shapely.box(*_bounds(header)) for _, header in stated])
    filled, unsettled = dict(headers), []
    for (kind, path), header in headers.items():
        if header.crs:
            continue
        bounds = _bounds(header)
        nearest = [stated[i] for i in index.query_nearest(shapely.box(*bounds), max_distance=NEIGHBOUR_DISTANCE)]
        choices = sorted({str(other.crs) for _, other in nearest})
        if choices and all(same_coordinates(choices[0], other, bounds) for other in choices):
            crs, origin = choices[0], "its neighbours"
            units = {other.z_unit for its_kind, other in nearest if its_kind == kind and not other.z_disputed}
            z_unit = units.pop() if len(units) == 1 else None
        elif fallback:
            crs, z_unit, origin = fallback, fallback_unit, "the `crs` setting"
        else:
            unsettled.append((path, "".join(f" {note}" for note in header.notes if kind == "lidar")))
            continue
        notes.add(path, f"No CRS is stated. {crs_name(crs)} was taken from {origin}.")
        filled[kind, path] = replace(header, crs=crs, z_unit=header.z_unit or z_unit)
    if unsettled:
        (path, detail), more = unsettled[0], len(unsettled) - 1
        raise SurveyError(
            f"{path}: it states no CRS, and no neighbouring file settles it.{detail}"
            f"{f' The same holds for {more:,} more.' if more else ''} Set `crs`, such as crs=EPSG:25833."
        )
    return filled


def _place(kind: str, path: Path, header: Header, frame: Frame) -> Source:
    crs, native = str(header.crs), _bounds(header)
    crs = frame.crs if same_coordinates(crs, frame.crs, native) else crs
    bounds = frame.bounds_from(crs, native)
    if not all(map(math.isfinite, bounds)):
        raise SurveyError(f"{path}: its coordinates are impossible in {crs_name(crs)}. Assign it the right CRS.")
    pixel = header.pixel and header.pixel * frame.scale_of(crs, native)
    if min(bounds.width, bounds.height) == 0:
        bounds = bounds.buffer(0.01)
    return Source(str(path), kind, stamp(path), crs, bounds, header.count, header.z_unit or 1.0, pixel)


def _place_all(headers: Headers, frame: Frame, config: SurveySettings) -> dict[tuple[str, Path], Source]:
    """All files that lie nowhere or pass a limit are named in one error."""
    placed, problems = {}, []
    for (kind, path), header in headers.items():
        try:
            source = replace(_place(kind, path, header, frame), collar=header.collar)
            check_source(source)
        except SurveyError as error:
            problems.append(str(error))
            continue
        record = hole_record(config.results, source) if config.skip_damaged else ""
        placed[kind, path] = replace(source, strays=header.strays, hole_record=record)
    if problems:
        raise SurveyError("\n".join(problems))
    return placed


def _sparseness(survey: Survey) -> list[str]:
    """By the densest file, since water and the survey's edge leave others partly empty."""
    files = [source for source in survey.of("lidar") if source.bounds.area > 100 and source.path not in survey.parts]
    density = max((source.count / source.bounds.area for source in files), default=SPARSE_DENSITY)
    if density >= SPARSE_DENSITY:
        return []
    return [
        f"The LiDAR has at most {density:.2g} points/m² within its files' bounds. At that density small trees are "
        "missed and large ones split. More smoothing helps, such as `maxima.smoothing=0.9`."
    ]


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


def open_survey(config: SurveySettings, cache: Path | None = None) -> Survey:
    """Find and check the survey's files. Only headers and small samples are read."""
    files = find_files(Path(config.data) if config.data else None, config.inputs.given())
    notes = _Notes()
    headers = {}
    skipped: list[str] = []
    found = read_headers(
        files, cache, measure=config.measure_lidar or (), skipped=skipped if config.skip_damaged else None
    )
    for (kind, path), header in found.items():
        notes.add(path, *header.notes, None if header.bounds else "The file is empty, and was left out.")
        if header.bounds:
            headers[kind, path] = header
    headers = _fill_missing_crs(headers, config.crs, notes)
    for key, z_unit, note in height_units(headers, config.z_unit):
        headers[key] = replace(headers[key], z_unit=z_unit)
        notes.add(key[1], note)
    kinds = {kind for kind, _ in headers}
    leading = next((kind for kind in ("lidar", "chm", "dsm", "imagery") if kind in kinds), None)
    if leading is None:
        cause = "no file with heights or imagery is sound" if skipped else "every LiDAR file is empty"
        raise SurveyError("\n".join([f"{config.data or 'inputs'}: {cause}. Export the files again.", *skipped]))
    frame = choose_frame(
        [(str(header.crs), _bounds(header)) for (kind, _), header in headers.items() if kind == leading],
        sorted({str(header.crs) for header in headers.values()}),
    )
    brightest: dict[tuple[str, str], float] = defaultdict(float)
    for (kind, _), header in headers.items():
        brightest[kind, header.dtype] = max(brightest[kind, header.dtype], header.brightest)
    sources, parts = [], {}
    for (kind, path), source in _place_all(headers, frame, config).items():
        header = headers[kind, path]
        if header.parts:
            parts[source.path] = [frame.bounds_from(source.crs, Bounds(*part)).buffer(0.01) for part in header.parts]
        if kind in IMAGES:
            bands, note = (
                image_bands(path, header, config.bands)
                if kind == "imagery"
                else cube_bands(path, header, config.wavelengths)
            )
            white, scale_note = white_level(header, brightest[kind, header.dtype])
            source = replace(source, bands=bands, white=white)
            notes.add(path, note, scale_note if bands else None)
        if kind in ("chm", "dsm") and kind != leading:
            notes.add(path, f"Not used: heights come from the {leading} layer.")
        else:
            notes.add(path, check_heights(source, header))
            sources.append(source)
    holes = [f"Skipped this file, which leaves a hole. {message}" for message in skipped]
    survey = Survey(frame, sources, holes + notes.lines(), parts)
    check_tiles(survey.covered("imagery", leading), config.tile_size)
    _check_overlap(survey, leading)
    survey.notes.extend(_sparseness(survey))
    return survey
