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
def _has_company(top: np.ndarray, thin: np.ndarray, row: int, col: int, step: int) -> bool:
    """Whether thin cells of its height lie on opposite sides. This spares most of a ragged canopy the search."""
    sides = 0
    for r in range(max(row - 2 * step, 0), min(row + 2 * step + 1, top.shape[0])):
        for c in range(max(col - 2 * step, 0), min(col + 2 * step + 1, top.shape[1])):
            if thin[r, c] and abs(top[r, c] - top[row, col]) < WOBBLE + STEEPEST:
                sides |= (r < row) | (r > row) << 1 | (c < col) << 2 | (c > col) << 3
    return sides & 3 == 3 or sides & 12 == 12


@kernel()
def _follow(
    top: np.ndarray, thin: np.ndarray, row: int, col: int, down: float, across: float, pixel: float, found: np.ndarray
) -> tuple[int, int]:
    """Notes in `found` the cells that carry a line on. Returns how many they are, and the steps to the last."""
    z, count, last = top[row, col], 0, 0
    steep, length = abs(down) > abs(across), pixel * np.hypot(down, across)
    for step in range(1, int(ALONG / length) + 1):
        r, c = int(np.floor(row + step * down)), int(np.floor(col + step * across))
        gap = (step - last) * length
        if gap > LONGEST_GAP or not (0 <= r < top.shape[0] - 1 and 0 <= c < top.shape[1] - 1):
            break
        for rr, cc in ((r, c), (r, c + 1) if steep else (r + 1, c)):
            if thin[rr, cc] and abs(top[rr, cc] - z) < WOBBLE + STEEPEST * min(gap, 1.5):
                found[count, 0], found[count, 1] = rr, cc
                z, count, last = top[rr, cc], count + 1, step
                break
    return count, last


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


@kernel()
def _trace(top: np.ndarray, thin: np.ndarray, pixel: float, beside: int) -> np.ndarray:
    wire = np.zeros(top.shape, np.bool_)
    found = np.empty((2 * int(ALONG / pixel) + 1, 2), np.int64)
    angles = (np.arange(DIRECTIONS) + 0.5) * np.pi / DIRECTIONS
    longer = np.maximum(np.abs(np.sin(angles)), np.abs(np.cos(angles)))
    downs, acrosses = np.sin(angles) / longer, np.cos(angles) / longer
    spacing = round(SEED_SPACING / pixel)
    for row, col in zip(*np.nonzero(thin)):
        if (row % spacing and col % spacing) or not _has_company(top, thin, row, col, beside):
            continue
        for down, across in zip(downs, acrosses):
            ahead, steps = _follow(top, thin, row, col, down, across, pixel, found)
            if ahead < 2:
                continue
            behind, more = _follow(top, thin, row, col, -down, -across, pixel, found[ahead:])
            found[ahead + behind, 0], found[ahead + behind, 1] = row, col
            cells, length = found[: ahead + behind + 1], (steps + more) * pixel * np.hypot(down, across)
            if len(cells) >= MIN_POINTS and length >= MIN_LENGTH and _is_wire(top, thin, cells, down, across, beside):
                for r, c in cells:
                    wire[r, c] = True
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
    beside = grid.pixels(BESIDE)
    top = np.pad(top, beside, constant_values=np.nan)
    wire = _trace(top, _thin(top, np.pad(height > LOWEST_WIRE, beside), beside), grid.pixel, beside)
    return _with_strays(top, wire, beside)[beside:-beside, beside:-beside]
