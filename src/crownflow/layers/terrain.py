"""Finding the ground where no class marks it. All grids here have cells of 1 m."""

import numpy as np
from scipy import ndimage

from crownflow.geometry.grid import Grid
from crownflow.layers.settings import Height
from crownflow.layers.surface import fill_smoothly

PIT_DEPTH = 2.0  # metres below all but two of 24 neighbours: low noise
GROUND_TOLERANCE, SLOPE_TOLERANCE = 0.2, 0.5  # metres, and metres for each unit of slope
EVEN_STEP, MIN_PLATEAU = 0.8, 200  # metres within 3 × 3 cells, and cells of certain ground in such an area
CLIFF_HEIGHT, CLIFF_REACH = 5.0, 15  # metres by which a plateau lies above what is so many cells away


def _without_pits(lowest: np.ndarray) -> np.ndarray:
    """Under a dense canopy true ground cells are rare too, so a pit must also lie below its wider surroundings."""
    high = np.nan_to_num(lowest, nan=np.inf)
    suspects = high < ndimage.rank_filter(high, 2, size=5, mode="constant", cval=np.inf) - PIT_DEPTH
    others = ndimage.minimum_filter(np.where(suspects, np.inf, high), 13)
    return np.where(suspects & np.isfinite(others) & (high < others - PIT_DEPTH / 2), np.float32(np.nan), lowest)


def _cliff_tops(lowest: np.ndarray, raised: np.ndarray) -> np.ndarray:
    """Raised cells that run on evenly into ground at their own height. Opening cuts off a cliff's promontories."""
    opened = ndimage.grey_opening(fill_smoothly(lowest), 3)
    even = ndimage.morphological_gradient(opened, 3) < EVEN_STEP
    even &= ndimage.binary_dilation(~np.isnan(lowest))  # beyond the data, the fill would join roofs to the ground
    areas, count = ndimage.label(even)
    on_ground, in_all = (np.bincount(areas[cells], minlength=count + 1) for cells in (even & ~raised, even))
    is_ground = (on_ground > 0.5 * in_all) & (on_ground > MIN_PLATEAU)
    is_ground[0] = False
    base = ndimage.minimum_filter(opened, 2 * CLIFF_REACH + 1)
    plateau = is_ground[areas] & (opened - base > CLIFF_HEIGHT)
    # The rim itself is not even, but is as high as the plateau beside it.
    beside = ndimage.maximum_filter(np.where(plateau, opened, -np.inf), 5)
    return abs(lowest - beside) < EVEN_STEP


def morphological_ground(lowest: np.ndarray, settings: Height) -> np.ndarray:
    """`lowest` with NaN where it is not ground, by the simple morphological filter (Pingel et al. 2013)."""
    lowest = _without_pits(lowest)
    if np.isnan(lowest).all():
        return lowest
    reach = round(settings.ground_radius)
    # Without the margin, opening would shave the uphill edge of the data.
    surface = np.pad(fill_smoothly(lowest), reach, mode="edge")
    raised = np.zeros(surface.shape, bool)
    for radius in range(1, reach + 1):
        opened = ndimage.grey_opening(surface, size=2 * radius + 1)
        raised |= surface - opened > settings.ground_slope * radius
        surface = opened
    raised = raised[reach : reach + lowest.shape[0], reach : reach + lowest.shape[1]]
    raised &= ~_cliff_tops(lowest, raised)
    draft = fill_smoothly(np.where(raised, np.float32(np.nan), lowest))
    slope = np.hypot(*np.gradient(draft))
    return np.where(lowest - draft < GROUND_TOLERANCE + SLOPE_TOLERANCE * slope, lowest, np.float32(np.nan))


def height_histogram(surface: np.ndarray) -> dict[int, int]:
    """Cells in each bin of 1 m."""
    bins, counts = np.unique(np.floor(surface[np.isfinite(surface)]), return_counts=True)
    return dict(zip(bins.astype(int).tolist(), counts.tolist()))


def mode_level(histogram: dict[int, int]) -> float:
    """The middle of the fullest bin; of equal ones, the lowest."""
    return max(sorted(histogram), key=histogram.__getitem__) + 0.5 if histogram else np.nan


def windowed_mode_ground(surface: np.ndarray, grid: Grid, window: int) -> np.ndarray:
    """The commonest height of each window of a fixed grid, as in the street-tree paper."""
    ground = np.full(surface.shape, np.nan, np.float32)
    for block in Grid.covering(grid.bounds, grid.pixel, multiple=window).blocks(window):
        if shared := grid.overlap(block):
            ground[grid.slices(shared)] = mode_level(height_histogram(surface[grid.slices(shared)]))
    return ground
