"""Finding wires that no class marks: long, thin, straight and nearly level lines in the air."""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.kernels import kernel
from crownflow.layers.roofs import near

LOWEST_WIRE = 5.0  # metres above the ground
CLEARANCE = 1.5  # metres in height between a wire and what lies beside it
BESIDE, ALONG, LONGEST_GAP = 1.0, 10.0, 3.0  # metres
WOBBLE, STEEPEST = 0.12, 0.25  # metres, and metres for each metre, by which the next point of a wire may differ
MIN_POINTS, MIN_LENGTH = 9, 10.0  # cells and metres of a stretch
MIN_ALONE = 0.75  # share of its cells that have nothing beside them, unlike the edge of a roof
DIRECTIONS = 36
SEED_SPACING = 2.0  # metres between the rows, and the columns, from which lines are followed
PYLON_REACH, WIDEST_PYLON = 2.0, 30.0  # metres: from a pylon to its wires, and across its arms
LOWEST_PYLON = 18.0  # metres; street trees grow into the wires of lower lines
PYLON_TOP, OPEN_STEP = 5.0, 3.0  # metres: from its top to the highest wire, and between neighbouring cells of a lattice


@kernel()
def _thin(top: np.ndarray, raised: np.ndarray, step: int) -> np.ndarray:
    """Raised cells that stand above most of what lies `step` cells around them."""
    thin = np.zeros(top.shape, np.bool_)
    for row in range(step, top.shape[0] - step):
        for col in range(step, top.shape[1] - step):
            if raised[row, col]:
                lower = level = higher = 0
                for r in (row - step, row, row + step):
                    for c in (col - step, col, col + step):
                        lower += top[r, c] < top[row, col] - CLEARANCE
                        level += abs(top[r, c] - top[row, col]) < CLEARANCE
                        higher += top[r, c] >= top[row, col] + CLEARANCE
                thin[row, col] = lower >= 2 and level <= 4 and higher <= 2
    return thin


@kernel()
def _is_wire(top: np.ndarray, thin: np.ndarray, cells: np.ndarray, down: float, across: float, beside: int) -> bool:
    """Whether the cells lie on one even slope, with only air or other wires on either side."""
    side_row, side_col = round(across * beside), round(-down * beside)
    along, z, alone = np.empty(len(cells)), np.empty(len(cells)), 0
    for index, (row, col) in enumerate(cells):
        along[index], z[index] = row * down + col * across, top[row, col]
        crowded = False
        for r, c in ((row + side_row, col + side_col), (row - side_row, col - side_col)):
            rise = top[r, c] - z[index]
            crowded |= abs(rise) < CLEARANCE or (rise > 0 and not thin[r, c])
        alone += not crowded
    along, z = along - along.mean(), z - z.mean()
    misfit = z - along * (along * z).sum() / (along * along).sum()
    return alone >= MIN_ALONE * len(cells) and misfit.std() < WOBBLE


def _rays(pixel: float, width: int) -> tuple[np.ndarray, np.ndarray]:
    """(direction, 2) rows and columns of a step, and (direction, sense, step) the cells that a line passes.

    Cells are counted in reading order from the line's start. The line lies between each and the next across it.
    """
    angles = (np.arange(DIRECTIONS) + 0.5) * np.pi / DIRECTIONS
    steps = np.column_stack([np.sin(angles), np.cos(angles)])
    steps /= np.abs(steps).max(axis=1, keepdims=True)
    counts = np.outer([1, -1], np.arange(int(ALONG / pixel) + 1))
    rows, cols = np.floor(steps.T[..., None, None] * counts).astype(np.int64)
    return steps, rows * width + cols


@kernel()
def _trace(top: np.ndarray, thin: np.ndarray, pixel: float, steps: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """No thin cell may lie within ALONG of the edge."""
    wire, width = np.zeros(top.shape, np.bool_), top.shape[1]
    level = np.where(thin, top, np.float32(np.nan)).ravel()
    beside, spacing = round(BESIDE / pixel), round(SEED_SPACING / pixel)
    found, lengths = np.empty(2 * rays.shape[2], np.int64), pixel * np.hypot(steps[:, 0], steps[:, 1])

    def has_company(cell: int) -> bool:
        """Whether thin cells of its height lie on opposite sides. This spares most of a ragged canopy the search."""
        sides = 0
        for r in range(-2 * beside, 2 * beside + 1):
            for c in range(-2 * beside, 2 * beside + 1):
                is_level = abs(level[np.uint64(cell + r * width + c)] - level[cell]) < WOBBLE + STEEPEST
                sides |= is_level * ((r < 0) | (r > 0) << 1 | (c < 0) << 2 | (c > 0) << 3)
        return sides & 3 == 3 or sides & 12 == 12

    def follow(cell: int, direction: int, sense: int, count: int) -> tuple[int, int]:
        """Adds the cells that carry a line on to the `count` in `found`. Returns that, and the steps to the last."""
        z, last, length = level[cell], 0, lengths[direction]
        next_across = 1 if abs(steps[direction, 0]) > abs(steps[direction, 1]) else width
        for step in range(1, int(ALONG / length) + 1):
            gap, here = (step - last) * length, cell + rays[direction, sense, step]
            if gap > LONGEST_GAP:
                break
            for other in (here, here + next_across):
                if abs(level[np.uint64(other)] - z) < WOBBLE + STEEPEST * min(gap, 1.5):
                    found[count] = other
                    z, count, last = level[other], count + 1, step
                    break
        return count, last

    for row, col in zip(*np.nonzero(thin)):
        found[0] = cell = row * width + col
        if (row % spacing and col % spacing) or not has_company(cell):
            continue
        for direction in range(DIRECTIONS):
            count, ahead = follow(cell, direction, 0, 1)
            if count < 3:
                continue
            count, behind = follow(cell, direction, 1, count)
            if count >= MIN_POINTS and (ahead + behind) * lengths[direction] >= MIN_LENGTH:
                cells = np.column_stack((found[:count] // width, found[:count] % width))
                if _is_wire(top, thin, cells, steps[direction, 0], steps[direction, 1], beside):
                    wire.ravel()[found[:count]] = True
                    break
    return wire


@kernel()
def _with_strays(top: np.ndarray, wire: np.ndarray, reach: int) -> np.ndarray:
    """Also the cells beside a wire and at its height: the others of a bundle, and those just above a crown."""
    out = wire.copy()
    for row, col in zip(*np.nonzero(wire)):
        for r in range(row - reach, row + reach + 1):
            for c in range(col - reach, col + reach + 1):
                out[r, c] |= abs(top[r, c] - top[row, col]) < 2 * WOBBLE
    return out


def find_pylons(height: np.ndarray, wire: np.ndarray, grid: Grid) -> np.ndarray:
    """What carries these wires: it stands alone, is about as high as the highest, and is open like a lattice."""
    from scipy import ndimage

    standing = (height > 1) & ~wire
    objects, _ = ndimage.label(near(standing, 1))
    pylon, reach = np.zeros(wire.shape, bool), grid.pixels(PYLON_REACH)
    for label, box in enumerate(ndimage.find_objects(objects), 1):
        around = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
        if max(side.stop - side.start for side in box) > grid.pixels(WIDEST_PYLON) or not wire[around].any():
            continue
        cells = objects[box] == label
        own = np.where(cells & standing[box], height[box], np.float32(np.nan))
        steps = np.concatenate([abs(np.diff(own, axis=axis)).ravel() for axis in (0, 1)])
        steps, highest_wire = steps[~np.isnan(steps)], height[around][wire[around]].max()
        if not len(steps) or highest_wire < LOWEST_PYLON:
            continue
        if abs(np.nanmax(own) - highest_wire) < PYLON_TOP and np.mean(steps > OPEN_STEP) > 0.2:
            pylon[box] |= cells & standing[box]
    return pylon


def find_wires(top: np.ndarray, height: np.ndarray, grid: Grid) -> np.ndarray:
    """Cells whose highest point is on a wire. `top` is their elevation, and `height` is above the ground."""
    beside, margin = grid.pixels(BESIDE), grid.pixels(ALONG) + 2
    top = np.pad(top, margin, constant_values=np.nan)
    thin = _thin(top, np.pad(height > LOWEST_WIRE, margin), beside)
    wire = _trace(top, thin, grid.pixel, *_rays(grid.pixel, top.shape[1]))
    return _with_strays(top, wire, beside)[margin:-margin, margin:-margin]
