"""Heights at cliffs and quarry walls, where the terrain below a cell is not the ground that its tree stands on."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.kernels import kernel

CLIFF_STEP = 4.0  # metres that the terrain falls within 2 m
ROCK_REACH, ROCK_RISE = 1.5, 1.5  # metres: this near a cliff, what is no higher than that above its rim is rock
CLIMB_REACH, CROWN_REACH = 1.5, 12.0  # metres: of a step towards a treetop, and from a cliff to a crown's far side
LOWEST_CROWN = 2.0  # metres


@kernel()
def _steep(terrain: np.ndarray, step: int) -> np.ndarray:
    steep = np.zeros(terrain.shape, np.bool_)
    rows, cols = terrain.shape
    for row in range(rows):
        for col in range(cols):
            down = terrain[min(row + step, rows - 1), col] - terrain[max(row - step, 0), col]
            across = terrain[row, min(col + step, cols - 1)] - terrain[row, max(col - step, 0)]
            steep[row, col] = down * down + across * across > CLIFF_STEP**2
    return steep


@kernel()
def _treetops(surface: np.ndarray, reach: int) -> np.ndarray:
    """For each cell that is not NaN, the flat index of the peak that it climbs to."""
    rows, cols = surface.shape
    uphill = np.arange(surface.size)
    for row, col in zip(*np.nonzero(~np.isnan(surface))):
        steepest = 0.0
        for r in range(max(row - reach, 0), min(row + reach + 1, rows)):
            for c in range(max(col - reach, 0), min(col + reach + 1, cols)):
                # The nearest higher cell wins, so that a low crown does not leap to a tall one beside it.
                if surface[r, c] > surface[row, col]:
                    pull = (1 + min(surface[r, c] - surface[row, col], 1)) / ((r - row) ** 2 + (c - col) ** 2)
                    if pull > steepest:
                        steepest, uphill[row * cols + col] = pull, r * cols + c
    for cell in range(surface.size):
        while uphill[uphill[cell]] != uphill[cell]:
            uphill[cell] = uphill[uphill[cell]]
    return uphill.reshape(surface.shape)


def heights_at_cliffs(height: np.ndarray, terrain: np.ndarray, grid: Grid, terrain_pixel: float = 0) -> np.ndarray:
    """`height` with bare rock at 0, and with a crown that hangs over an edge measured from the ground at its top.

    `terrain_pixel` is that of a given terrain model, which blurs a cliff by as much.
    """
    cliff = _steep(terrain, grid.pixels(1.0))
    if not cliff.any():
        return height
    from scipy import ndimage

    def widened(values: np.ndarray, metres: float) -> np.ndarray:
        return ndimage.maximum_filter(values, 2 * grid.pixels(metres) + 1)

    surface, reach = terrain + height, ROCK_REACH + terrain_pixel
    rim = widened(np.nan_to_num(terrain, nan=-np.inf), reach)
    rock = widened(cliff, 0.5 + terrain_pixel) & (surface < rim + ROCK_RISE)
    crown = widened(cliff, CROWN_REACH) & ~rock & (height > LOWEST_CROWN)
    treetop = _treetops(np.where(crown, surface, np.float32(np.nan)), grid.pixels(CLIMB_REACH))
    at_cliff = crown & np.isin(treetop, treetop[crown & cliff])
    # On the very edge, a top is taken to stand on the rim, unless the rim is much nearer the top than the ground.
    stands_on = np.where(widened(cliff, 0.5) & (surface - rim > 0.2 * height), widened(terrain, 1.0), terrain)
    foot = np.fmax(terrain, stands_on.ravel()[treetop])
    return np.where(rock, np.float32(0), np.where(at_cliff, surface - foot, height))
