"""Cleaning a grid of heights: spikes out, pits and gaps filled, cliffs mended."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.kernels import kernel
from crownflow.layers.point_grids import PLACES
from crownflow.layers.store import Layers

SPIKE_NEIGHBOURS = 3  # a true treetop has at least this many cells near its height
SPARSE = 8  # cells far below, for each one near its height, from which something may be noise
MOST_IN_A_FLOCK = 2  # of a bird's eight neighbouring cells, so many may hold other birds

ALIGNMENT = 32  # grids whose edges lie on multiples of this many cells give the same fill in every tile
_SWEEPS = 24

CLIFF_STEP = 4.0  # metres that the terrain falls within 2 m
ROCK_REACH, ROCK_RISE = 1.5, 1.5  # metres: this near a cliff, what is no higher than that above its rim is rock
CLIMB_REACH, CROWN_REACH = 1.5, 12.0  # metres: of a step towards a treetop, and from a cliff to a crown's far side
LOWEST_CROWN = 2.0  # metres

SAG = 1.5  # metres by which a dome falls for each square metre of distance, near its top
SLACK = 1.5  # metres that the envelope may lie below a cell that was filled, as in sparse LiDAR
RIM = 10.0  # at its rim it has fallen this many times as far


@kernel()
def _near_and_below(top: np.ndarray, row: int, col: int, reach: int, rise: float) -> tuple[int, int]:
    """Counts the cells around one that are within `rise` of its height, and those that are lower still."""
    near, below = -1, 0
    for r in range(max(row - reach, 0), min(row + reach + 1, top.shape[0])):
        for c in range(max(col - reach, 0), min(col + reach + 1, top.shape[1])):
            near += top[r, c] > top[row, col] - rise
            below += top[r, c] <= top[row, col] - rise
        if reach > 1 and SPARSE * near > (2 * reach + 1) ** 2:
            break  # too many for noise, whatever the other rows hold
    return near, below


@kernel()
def find_spikes(top: np.ndarray, suspect: np.ndarray, reach: int, rise: float) -> np.ndarray:
    """Suspect cells that stand `rise` above nearly everything within `reach` cells, alone or in a loose flock."""
    spikes = np.zeros(top.shape, np.bool_)
    for row, col in zip(*np.nonzero(suspect)):
        near, below = _near_and_below(top, row, col, reach, rise)
        if below > SPARSE * near:
            touching, gaps = _near_and_below(top, row, col, 1, rise)
            spikes[row, col] = near < SPIKE_NEIGHBOURS or (touching <= MOST_IN_A_FLOCK and gaps > touching)
    return spikes


@kernel()
def empty_pits(height: np.ndarray, depth: float) -> np.ndarray:
    """NaN where a pulse slipped through the canopy: cells far below two thirds of their known neighbours."""
    rows, cols = height.shape
    out = height.copy()
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            higher, known = 0, -1
            for r in range(row - 1, row + 2):
                for c in range(col - 1, col + 2):
                    higher += height[r, c] > height[row, col] + depth
                    known += not np.isnan(height[r, c])
            if higher >= 3 and 3 * higher >= 2 * known:
                out[row, col] = np.nan
    return out


@kernel()
def fill_gaps(height: np.ndarray, rings: int) -> np.ndarray:
    """Empty cells take the mean of their known neighbours, `rings` cells deep."""
    (rows, cols), out = height.shape, height.copy()
    gaps = np.flatnonzero(np.isnan(height))
    for _ in range(rings):
        means = np.empty(len(gaps), height.dtype)
        for index, (row, col) in enumerate(zip(gaps // cols, gaps % cols)):
            total, count = 0.0, 0
            for r in range(max(row - 1, 0), min(row + 2, rows)):
                for c in range(max(col - 1, 0), min(col + 2, cols)):
                    known = not np.isnan(out[r, c])
                    total, count = total + (out[r, c] if known else 0), count + known
            means[index] = total / count if count else np.nan
        out.ravel()[gaps] = means
        gaps = gaps[np.isnan(means)]
    return out


@kernel()
def halve(values: np.ndarray) -> np.ndarray:
    """The mean of the known cells of each 2 × 2 block."""
    rows, cols = values.shape
    out = np.empty(((rows + 1) // 2, (cols + 1) // 2), np.float32)
    for row in range(out.shape[0]):
        for col in range(out.shape[1]):
            total, count = 0.0, 0
            for r in range(2 * row, min(2 * row + 2, rows)):
                for c in range(2 * col, min(2 * col + 2, cols)):
                    if not np.isnan(values[r, c]):
                        total += values[r, c]
                        count += 1
            out[row, col] = total / count if count else np.nan
    return out


@kernel()
def double(values: np.ndarray) -> np.ndarray:
    """Bilinear, to cells of half the size."""
    rows, cols = values.shape
    out = np.empty((2 * rows, 2 * cols), np.float32)
    for row in range(2 * rows):
        near = values[row // 2]
        far = values[min(max(row // 2 + 2 * (row % 2) - 1, 0), rows - 1)]
        for col in range(2 * cols):
            c0, c1 = col // 2, min(max(col // 2 + 2 * (col % 2) - 1, 0), cols - 1)
            out[row, col] = 0.5625 * near[c0] + 0.1875 * near[c1] + 0.1875 * far[c0] + 0.0625 * far[c1]
    return out


@kernel()
def _relax(surface: np.ndarray, known: np.ndarray) -> None:
    """Red-black sweeps of Laplace's equation over the unknown cells."""
    rows, cols = surface.shape
    for sweep in range(2 * _SWEEPS):
        for row in range(rows):
            above, here, below = surface[max(row - 1, 0)], surface[row], surface[min(row + 1, rows - 1)]
            for col in range((row + sweep) % 2, cols, 2):
                mean = 0.25 * (float(above[col]) + below[col] + here[max(col - 1, 0)] + here[min(col + 1, cols - 1)])
                here[col] += (not known[row, col]) * 1.5 * (mean - here[col])


def fill_smoothly(values: np.ndarray) -> np.ndarray:
    """Harmonic interpolation of the NaN cells, from coarse to fine. A plane stays a plane between known cells."""
    known = ~np.isnan(values)
    if known.all() or not known.any():
        return values
    guess = double(fill_smoothly(halve(values)))[: values.shape[0], : values.shape[1]]
    surface = np.where(known, values, guess)
    _relax(surface, known)
    return surface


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


# A surface over the canopy that hardly depends on how the cells fall.
# Which point is the highest of its cell changes with the CRS, and so do the peaks of a canopy height model. A small
# dome that hangs from each such point, at its true place, covers the points that another grid would have picked.


def _domes(pixel: float, reach: float) -> np.ndarray:
    """(place, row, col) metres below the point, at the centres of the cells around it. The last place is the centre."""
    side = int(reach / pixel + 0.5)
    places = np.append((np.indices((PLACES, PLACES)).reshape(2, -1) + 0.5) / PLACES - 0.5, [[0], [0]], axis=1)
    steps = np.indices((2 * side + 1, 2 * side + 1)) - side
    square = ((steps[:, None] - places[:, :, None, None]) ** 2).sum(axis=0) * pixel**2
    steepening = 1 - (1 - 1 / RIM) * np.minimum(square / reach**2, 1)
    return np.where(square < reach**2, SAG * square / steepening, np.inf).astype(np.float32)


@kernel()
def _hang(chm: np.ndarray, place: np.ndarray, domes: np.ndarray) -> np.ndarray:
    rows, cols = chm.shape
    width = domes.shape[1]
    out = np.zeros((rows + width - 1, cols + width - 1), np.float32)
    for row in range(rows):
        for col in range(cols):
            if chm[row, col] > 0 and place[row, col] < len(domes):
                height, dome = chm[row, col], place[row, col]
                for r in range(width):
                    for c in range(width):
                        out[row + r, col + c] = max(out[row + r, col + c], height - domes[dome, r, c])
    return out[width // 2 : width // 2 + rows, width // 2 : width // 2 + cols]


def envelope_of(chm: np.ndarray, place: np.ndarray | None, pixel: float, reach: float) -> np.ndarray:
    """`place` is `top_place`, unknown in cells that were filled; without it, every cell has a point at its centre."""
    place = np.full(chm.shape, PLACES**2, np.uint8) if place is None else place
    return np.fmax(_hang(chm, place, _domes(pixel, reach)), chm - SLACK)


def envelope(layers: Layers, reach: float = 1.2) -> np.ndarray:
    """With domes that reach so many metres. A raster has no points, so its canopy stays as it is."""
    if "top_place" not in layers or not reach:
        return layers["chm"]
    return envelope_of(layers["chm"], layers["top_place"], layers.grid.pixel, reach)
