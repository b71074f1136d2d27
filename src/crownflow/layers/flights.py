"""Whether point clouds that overlap agree in height."""

from itertools import combinations

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.layers.doubts import doubt
from crownflow.layers.point_grids import Cloud, PointGrids, block_grid, grids_of
from crownflow.layers.settings import Height

CELL = 2.0  # metres
MIN_OVERLAP, MIN_CELLS = 4.0, 40  # metres each way, and cells that both clouds have
TOLERANCE = 1.0  # metres
MIN_AGREEING, MIN_EVEN = 0.1, 0.5  # shares of the cells: that clear two clouds, and that show one offset
SAMPLED_BLOCKS = 2


def _levels(points: PointGrids, grid: Grid) -> np.ndarray:
    """(3, cell) the lowest ground, the lowest point and the highest point."""
    step = grid.pixels(CELL)
    planes = ((np.fmin, points.ground), (np.fmin, points.bottom), (np.fmax, points.top))
    shape = grid.height // step, step, grid.width // step, step
    return np.array([function.reduce(plane.reshape(shape), axis=(1, 3)).ravel() for function, plane in planes])


def _offset(first: Cloud, second: Cloud, grid: Grid) -> float:
    """Metres by which the second lies above the first; 0 unless that is the same over most of their overlap."""
    own, other = ({block_grid(name, grid.pixel) for name in cloud.blocks} for cloud in (first, second))
    shared = first.bounds.clip(second.bounds)
    blocks = [block for block in own & other if grid.overlap(block) and block.bounds.overlaps(shared)]
    blocks.sort(key=lambda block: (-block.bounds.clip(shared).area, block.row0, block.col0))
    if not (blocks := blocks[:SAMPLED_BLOCKS]):
        return 0
    lower, upper = (
        np.hstack([_levels(grids_of([cloud], block), block) for block in blocks]) for cloud in (first, second)
    )
    ground, bottom, top = (gaps[~np.isnan(gaps)] for gaps in upper - lower)
    if len(ground) >= MIN_CELLS:
        evidence = [ground]
    elif any(np.array_equal(levels[0], levels[1], equal_nan=True) and _is_bare(levels) for levels in (lower, upper)):
        return 0  # a delivery with the ground in a file of its own
    else:
        evidence = [bottom, top]  # image matching sees only the tops, and felling leaves only the bottoms
    if len(evidence[0]) < MIN_CELLS or any(np.mean(abs(gaps) < TOLERANCE) > MIN_AGREEING for gaps in evidence):
        return 0
    even = [gaps for gaps in evidence if np.mean(abs(gaps - np.median(gaps)) < TOLERANCE) > MIN_EVEN]
    return float(np.median(even[0])) if even else 0


def _is_bare(levels: np.ndarray) -> bool:
    return bool(np.nanpercentile(levels[2] - levels[1], 95) < CELL)


def check_flights(clouds: list[Cloud], grid: Grid, settings: Height) -> None:
    for first, second in combinations(clouds, 2):
        shared = first.bounds.clip(second.bounds)
        if min(shared.width, shared.height) >= MIN_OVERLAP and (offset := _offset(first, second, grid)):
            doubt(
                f"Where these clouds overlap, one lies {abs(offset):.0f} m above the other, which adds to the trees' "
                "heights. Their vertical datums or height units differ. Shift one, set `z_unit`, or keep only one.",
                [first.path, second.path],
                offset,
                settings,
            )
