"""Terrain, surface and height above the ground, from whichever height data a survey has."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from crownflow.errors import SurveyError
from crownflow.files import PathLike
from crownflow.geometry.grid import Bounds, Grid, regrid
from crownflow.geometry.tiling import CONTEXT
from crownflow.layers.interpolation import ALIGNMENT, double, fill_smoothly, halve
from crownflow.layers.point_grids import STEPS_PER_METRE, PointGrids, read_point_grids
from crownflow.layers.settings import Height
from crownflow.layers.surface import empty_pits, fill_gaps, find_spikes
from crownflow.survey.frame import Frame
from crownflow.survey.rasters.reading import read_heights
from crownflow.survey.source import Source, touching

SPIKE_REACH, GAP_REACH = 3.0, 2.0  # metres
LEVEL_SAMPLE_CELLS = 4e6
NORMALISED_GROUND = 0.15  # metres from zero
MAX_TERRAIN_GAP, MIN_SHARED_CELLS = 15.0, 10_000  # metres; cells, since a sliver of a tile may be all roof
Arrays = dict[str, np.ndarray]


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


def _lidar_ground(points: PointGrids, grid: Grid, settings: Height) -> np.ndarray:
    ground = _to_metre_cells(points.ground, grid)
    coarse = Grid.covering(grid.bounds, 1)
    unknown = np.full(ground.shape, settings.ground == "filter" or np.isnan(ground).all())
    for bounds in points.unclassified:
        if shared := coarse.overlap(Grid.covering(bounds, 1)):
            unknown[coarse.slices(shared)] |= np.isnan(ground[coarse.slices(shared)])
    if not unknown.any():
        return ground
    from crownflow.layers.terrain import morphological_ground

    return np.where(unknown, morphological_ground(_to_metre_cells(points.bottom, grid, lowest=True), settings), ground)


def _with_given_terrain(given: np.ndarray | None, own: np.ndarray) -> np.ndarray:
    return own if given is None else np.where(np.isnan(given), own, given)


def _lies_on(own: np.ndarray, given: np.ndarray, seen: np.ndarray) -> bool:
    """Whether the points' own ground meets the given terrain. False for heights that are normalised already."""
    gaps = (own - given)[seen & ~np.isnan(own - given)]
    if not len(gaps):
        return True
    # A filter may take a closed canopy for the ground, so only the lowest gaps prove a difference.
    gap = np.clip(0, *np.percentile(gaps, [2, 50]))
    if abs(gap) > NORMALISED_GROUND and np.median(abs(own[seen])) < NORMALISED_GROUND:
        return False
    if abs(gap) > MAX_TERRAIN_GAP and len(gaps) >= MIN_SHARED_CELLS:
        raise SurveyError(
            f"The LiDAR's ground lies {abs(gap):.0f} m {'above' if gap > 0 else 'below'} the dtm layer, so their "
            "height units or vertical datums differ. Set `z_unit` for the files that are misread, or remove the dtm "
            "layer, which LiDAR does not need."
        )
    return True


def from_points(points: PointGrids, grid: Grid, settings: Height, given_terrain: np.ndarray | None = None) -> Arrays:
    """dtm, dsm and nhm, with the class of each top and the counts of returns. `grid` comes from `working_grid`."""
    own = _terrain(_lidar_ground(points, grid, settings), grid)
    dtm = _with_given_terrain(given_terrain, own)
    normalised = given_terrain is not None and not _lies_on(own, given_terrain, points.count > 0)
    height = points.top - (own if normalised else dtm)
    suspect = (height > settings.spike) & ((points.top_class < 2) | (points.top_class > 6))
    noise = find_spikes(height, suspect, grid.pixels(SPIKE_REACH), settings.spike)
    height[noise | (height > settings.max_height) | (height < -settings.spike / 2)] = np.nan
    for _ in range(2):
        height = empty_pits(height, settings.pit_depth)
    nhm = fill_gaps(height, grid.pixels(GAP_REACH)).clip(0)
    counts = {name: np.minimum(getattr(points, name), 254).astype(np.uint8) for name in ("count", "split")}
    return {"dtm": dtm, "dsm": dtm + nhm, "nhm": nhm, "top_class": points.top_class} | counts


def from_surface(
    dsm: np.ndarray, grid: Grid, settings: Height, given_terrain: np.ndarray | None = None, level: float = np.nan
) -> Arrays:
    """dtm, dsm and nhm from a surface model. `level` is the survey's commonest height, for `dsm_ground: mode`."""
    from crownflow.layers import terrain

    lowest = _to_metre_cells(dsm, grid, lowest=True)
    if given_terrain is not None:
        dtm = _with_given_terrain(given_terrain, _terrain(_to_metre_cells(given_terrain, grid), grid))
    elif settings.dsm_ground == "mode":
        dtm = np.full(grid.shape, level, np.float32)
    elif settings.dsm_ground == "windows":
        dtm = _terrain(terrain.windowed_mode_ground(lowest, Grid.covering(grid.bounds, 1), settings.mode_window), grid)
    else:
        dtm = _terrain(terrain.morphological_ground(lowest, settings), grid)
    height = dsm - dtm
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
        layers = from_points(read_point_grids(point_grids, grid), grid, settings, terrain)
    elif leading[0].kind == "dsm":
        layers = from_surface(read_heights(leading, grid, frame), grid, settings, terrain, level)
    else:
        nhm = empty_pits(read_heights(leading, grid, frame), settings.pit_depth)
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
