"""Terrain, surface and height above the ground, from whichever height data a survey has."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crownflow.errors import warn
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds, Grid, regrid
from crownflow.geometry.tiling import CONTEXT
from crownflow.layers.height_checks import (
    check_canopy_model,
    check_flights,
    check_terrain,
    check_visible_ground,
    doubt,
    ground_class_is_wrong,
    is_normalised,
    is_sliver,
    paths,
    window_of,
)
from crownflow.layers.point_grids import GROUND_CLASS, STEPS_PER_METRE, UNCLASSIFIED_CLASS, PointGrids, read_point_grids
from crownflow.layers.settings import Height
from crownflow.layers.store import UNKNOWN
from crownflow.layers.surface import (
    ALIGNMENT,
    double,
    empty_pits,
    fill_gaps,
    fill_smoothly,
    find_spikes,
    halve,
    heights_at_cliffs,
)
from crownflow.layers.wires import find_pylons, find_wires
from crownflow.survey.frame import Frame
from crownflow.survey.rasters.reading import read_heights
from crownflow.survey.source import Source, touching

SPIKE_REACH, GAP_REACH = 3.0, 2.0  # metres
LEVEL_SAMPLE_CELLS = 4e6
NORMALISED_GROUND = 0.15  # metres from zero
TERRAIN_GAP = 1.5  # metres between a given terrain and the points' own ground, from which it is doubted
MAX_TERRAIN_GAP, MIN_SHARED_CELLS = 15.0, 10_000  # metres; cells, since a sliver of a tile may be all roof
Arrays = dict[str, np.ndarray]


def _metre_grid(grid: Grid) -> Grid:
    return Grid.covering(grid.bounds, 1)


def _to_metre_cells(values: np.ndarray, grid: Grid, *, lowest: bool = False) -> np.ndarray:
    while values.shape[0] > grid.bounds.height:
        if lowest:
            values = np.fmin(
                np.fmin(values[::2, ::2], values[1::2, ::2]), np.fmin(values[::2, 1::2], values[1::2, 1::2])
            )
        else:
            values = halve(values)
    return values


def _terrain(ground: np.ndarray, grid: Grid) -> np.ndarray:
    """Ground cells of 1 m, interpolated onto `grid`."""
    terrain = fill_smoothly(ground)
    while terrain.shape != grid.shape:
        terrain = double(terrain)
    return terrain


def _with_sound_classes(points: PointGrids, grid: Grid) -> PointGrids:
    """Without the ground class of the files in which that is not the ground."""
    ground_tops = np.where(points.top_class == GROUND_CLASS, points.top, np.float32(np.nan))
    planes = [_to_metre_cells(plane, grid, lowest=True) for plane in (points.ground, points.bottom)]
    planes.append(-_to_metre_cells(-ground_tops, grid, lowest=True))
    for cloud in points.clouds:
        judged, window = cloud.classified and not is_sliver(cloud, grid), window_of(cloud, _metre_grid(grid))
        if judged and ground_class_is_wrong(*(plane[window] for plane in planes)):
            warn(
                "Many points of class 2 lie far above others, so that class is not the ground, or the file joins two "
                "flights at different heights. The ground was found by a filter. Check the classes and the flights.",
                [cloud.path],
            )
            ground, top_class, window = points.ground.copy(), points.top_class.copy(), window_of(cloud, grid)
            ground[window], top_class[window] = np.nan, UNCLASSIFIED_CLASS
            clouds = [replace(other, classified=False) if other is cloud else other for other in points.clouds]
            points = replace(points, ground=ground, top_class=top_class, clouds=clouds)
    return points


def _lidar_ground(points: PointGrids, grid: Grid, settings: Height) -> np.ndarray:
    ground = _to_metre_cells(points.ground, grid)
    unknown = np.full(ground.shape, settings.ground == "filter" or np.isnan(ground).all())
    for window in (window_of(cloud, _metre_grid(grid)) for cloud in points.clouds if not cloud.classified):
        unknown[window] |= np.isnan(ground[window])
    if not unknown.any():
        return ground
    from crownflow.layers.terrain import morphological_ground

    return np.where(unknown, morphological_ground(_to_metre_cells(points.bottom, grid, lowest=True), settings), ground)


def _with_given_terrain(given: np.ndarray | None, own: np.ndarray) -> np.ndarray:
    return own if given is None else np.where(np.isnan(given), own, given)


def _lies_on(
    points: PointGrids, own: np.ndarray, given: np.ndarray, grid: Grid, files: Sequence[Source], settings: Height
) -> bool:
    """Whether to measure from the given terrain. If not, the points' own ground serves."""
    seen = ~np.isnan(points.top)
    gaps = (own - given)[seen & ~np.isnan(own - given)]
    if not len(gaps):
        return True
    # A filter may take a closed canopy for the ground, so only the lowest gaps prove a difference.
    gap = np.clip(0, *np.percentile(gaps, [2, 50]))
    if abs(gap) > NORMALISED_GROUND and np.median(abs(own[seen])) < NORMALISED_GROUND:
        return False
    if not all(cloud.has_returns for cloud in points.clouds):
        lowest, terrain = _to_metre_cells(points.bottom, grid, lowest=True), _to_metre_cells(given, grid)
        check_terrain(lowest, terrain, _metre_grid(grid), points.clouds, files, settings)
        return True
    if abs(gap) <= TERRAIN_GAP:
        return True
    doubt(
        f"The LiDAR's ground lies {abs(gap):.0f} m {'above' if gap > 0 else 'below'} the dtm layer, so their height "
        "units or vertical datums differ. Trees can only be measured from the LiDAR's own ground. Set `z_unit` for "
        "the files that are misread, or remove the dtm layer, which LiDAR does not need.",
        paths(points.clouds, files),
        gap if abs(gap) > MAX_TERRAIN_GAP and len(gaps) >= MIN_SHARED_CELLS else 0,
        settings,
    )
    return False


def _pixel_of(terrain_files: Sequence[Source]) -> float:
    return max((source.pixel for source in terrain_files), default=0)


def from_points(
    points: PointGrids,
    grid: Grid,
    settings: Height,
    given_terrain: np.ndarray | None = None,
    terrain_files: Sequence[Source] = (),
) -> Arrays:
    """dtm, dsm and nhm, with what is known of each top, and the counts of returns. `grid` is a `working_grid`."""
    check_flights(points.clouds, grid, settings)
    points = _with_sound_classes(points, grid)
    base = own = _terrain(_lidar_ground(points, grid, settings), grid)
    dtm = _with_given_terrain(given_terrain, own)
    if given_terrain is not None:
        base = dtm if _lies_on(points, own, given_terrain, grid, terrain_files, settings) else own
    elif not any(cloud.has_returns for cloud in points.clouds):
        check_visible_ground(
            _to_metre_cells(points.bottom, grid, lowest=True), _to_metre_cells(own, grid), points.clouds
        )
    height = points.top - base
    suspect = (height > settings.spike) & ((points.top_class < 2) | (points.top_class > 6))
    if settings.wires and (wire := find_wires(points.top, height, grid)).any():
        height[find_pylons(height, wire, grid) & (points.top_class <= UNCLASSIFIED_CLASS)] = 0
        height[wire], suspect[wire] = np.nan, False
    noise = find_spikes(height, suspect, grid.pixels(SPIKE_REACH), settings.spike)
    height = heights_at_cliffs(height, base, grid, _pixel_of(terrain_files))
    height[noise | (height > settings.max_height) | (height < -settings.spike / 2)] = np.nan
    for _ in range(2):
        height = empty_pits(height, settings.pit_depth)
    nhm = fill_gaps(height, grid.pixels(GAP_REACH)).clip(0)
    top_place = np.where(np.isnan(height), np.uint8(UNKNOWN), points.top_place)
    layers = {"dtm": dtm, "dsm": dtm + nhm, "nhm": nhm, "top_class": points.top_class, "top_place": top_place}
    if any(cloud.has_returns for cloud in points.clouds):
        layers |= {name: np.minimum(getattr(points, name), 254).astype(np.uint8) for name in ("count", "split")}
    return layers if points.green is None else layers | {"green_points": points.green}


def from_surface(
    dsm: np.ndarray,
    grid: Grid,
    settings: Height,
    given_terrain: np.ndarray | None = None,
    level: float = np.nan,
    files: Sequence[Source] = (),
    terrain_files: Sequence[Source] = (),
) -> Arrays:
    """dtm, dsm and nhm from a surface model. `level` is the survey's commonest height, for `dsm_ground: mode`."""
    from crownflow.layers import terrain

    lowest = _to_metre_cells(dsm, grid, lowest=True)
    if given_terrain is not None:
        ground = _to_metre_cells(given_terrain, grid)
        dtm = _with_given_terrain(given_terrain, _terrain(ground, grid))
        if is_normalised(lowest, ground):
            warn("It holds heights above the ground, and was read so. Move it from dsm/ to chm/.", paths(files))
            dsm = dsm + dtm
        else:
            check_terrain(lowest, ground, _metre_grid(grid), files, terrain_files, settings)
    else:
        if settings.dsm_ground == "mode":
            dtm = np.full(grid.shape, level, np.float32)
        elif settings.dsm_ground == "windows":
            dtm = _terrain(terrain.windowed_mode_ground(lowest, _metre_grid(grid), settings.mode_window), grid)
        else:
            dtm = _terrain(terrain.morphological_ground(lowest, settings), grid)
        check_visible_ground(lowest, _to_metre_cells(dtm, grid), files)
    height = dsm - dtm
    if settings.wires:
        height[find_wires(dsm, height, grid)] = np.nan
    height = heights_at_cliffs(height, dtm, grid, _pixel_of(terrain_files))
    height[height > settings.max_height] = np.nan
    nhm = fill_gaps(empty_pits(height, settings.pit_depth), 1).clip(0)
    return {"dtm": dtm, "dsm": dsm, "nhm": nhm}


def survey_level(sources: list[Source], frame: Frame) -> float:
    """The commonest height of a surface model, from an even sample."""
    from crownflow.layers.terrain import height_histogram, mode_level

    chosen = sources[:: -(-len(sources) // 64)]
    pixel = max(1.0, (sum(source.bounds.area for source in chosen) / LEVEL_SAMPLE_CELLS) ** 0.5)
    histogram: Counter[int] = Counter()
    for source in chosen:
        histogram.update(height_histogram(read_heights([source], Grid.covering(source.bounds, pixel), frame)))
    return mode_level(histogram)


def working_grid(bounds: Bounds, pixel: float) -> Grid:
    return Grid.covering(bounds, pixel, multiple=round(ALIGNMENT / pixel))


def height_layers(
    bounds: Bounds,
    sources: list[Source],
    frame: Frame,
    settings: Height,
    *,
    point_grids: Sequence[PathLike] = (),
    level: float = np.nan,
) -> Arrays:
    """The layers over `bounds` that the sources allow; none where they have no height."""
    reach = bounds.buffer(CONTEXT)
    if not (leading := touching(sources, reach, "lidar", "chm", "dsm")):
        return {}
    target = Grid.covering(bounds, settings.pixel)
    grid = working_grid(Bounds.around(source.bounds.clip(reach) for source in leading), settings.pixel)
    terrain = read_heights(given, grid, frame) if (given := touching(sources, reach, "dtm")) else None
    if leading[0].kind == "lidar":
        layers = from_points(read_point_grids(point_grids, grid), grid, settings, terrain, given)
    elif leading[0].kind == "dsm":
        layers = from_surface(read_heights(leading, grid, frame), grid, settings, terrain, level, leading, given)
    else:
        chm = read_heights(leading, grid, frame)
        check_canopy_model(_to_metre_cells(chm, grid), _metre_grid(grid), leading, settings)
        nhm = empty_pits(chm, settings.pit_depth)
        layers = {"nhm": np.where(nhm > settings.max_height, np.float32(0), fill_gaps(nhm, 1))}
        layers |= {} if terrain is None else {"dtm": terrain, "dsm": terrain + layers["nhm"]}
    outside = np.ones(grid.shape, bool)
    for source in leading:
        if shared := grid.overlap(Grid.covering(source.bounds, grid.pixel)):
            outside[grid.slices(shared)] = False
    for name, values in layers.items():
        if values.dtype == np.float32:
            # Rounding halves the files, and hides the last bits in which neighbouring tiles differ.
            values = np.where(outside, np.float32(np.nan), np.rint(values * STEPS_PER_METRE) / STEPS_PER_METRE)
        layers[name] = regrid(values, grid, target, np.nan if values.dtype == np.float32 else 0)
    return layers
