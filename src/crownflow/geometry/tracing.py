"""From a raster of segments to smooth polygons that share their borders.

A border is followed along the cells' edges. It is pinned where three segments meet, and where a segment reaches
farthest west, south, east and north. Between two pins it is smoothed and simplified, alike from both sides.
All corners lie on eighths of a cell, where floats are exact, so the raster's origin changes nothing.
"""

import numpy as np

from crownflow.geometry.grid import Grid
from crownflow.geometry.outlines import Outlines
from crownflow.kernels import kernel

TOLERANCE = 0.4  # cells that a polygon may stray from its smoothed border
MARGIN = 0.05  # cells between a tree's point and its outline, at least
INSET = 0.125  # cells by which a segment that touches itself at a corner is drawn apart

# Headings are west, south, east and north, with the segment on the left. A step starts at a node: the top left corner
# of the cell with the same row and column. LEFT is the cell on that side, and the previous heading's is on the right.
STEP_ROW, STEP_COL = (0, 1, 0, -1), (-1, 0, 1, 0)
LEFT_ROW, LEFT_COL = (0, 0, -1, -1), (-1, 0, 0, -1)
ROW, COL, HEADING, NODE = range(4)  # the columns of a table of steps
PLAIN, JUNCTION, PINCH = range(3)  # kinds of node
SPECK = ((0.0, -0.25), (-0.25, 0.0), (0.0, 0.25), (0.25, 0.0))  # in cells, for a tree that is left without any


@kernel()
def _squared_distance(line: np.ndarray, first: int, last: int, x: float, y: float) -> float:
    """From a place to the straight piece between two corners."""
    across, down = line[last, 0] - line[first, 0], line[last, 1] - line[first, 1]
    x, y = x - line[first, 0], y - line[first, 1]
    along, length = x * across + y * down, across**2 + down**2
    if along <= 0:
        return x**2 + y**2
    if along >= length:
        return (x - across) ** 2 + (y - down) ** 2
    return (x * down - y * across) ** 2 / length


@kernel()
def douglas_peucker(line: np.ndarray, kept: np.ndarray, tolerance: float) -> None:
    """Marks further corners as `kept`, until the line through them is within `tolerance` of all the others.

    Both ends must be marked. Ties go by position, so a stretch keeps the same corners from either end.
    """
    first = 0
    while first < len(line) - 1:
        last = first + 1
        while not kept[last]:
            last += 1
        # Measured from the same end, whichever way the line runs, so that rounding is alike too.
        start, end = (
            (first, last) if (line[first, 0], line[first, 1]) < (line[last, 0], line[last, 1]) else (last, first)
        )
        farthest, record = -1, (tolerance**2, np.inf, np.inf)
        for corner in range(first + 1, last):
            x, y = line[corner, 0], line[corner, 1]
            candidate = (_squared_distance(line, start, end, x, y), x, y)
            if candidate > record:
                farthest, record = corner, candidate
        if farthest < 0:
            first = last
        else:
            kept[farthest] = True


@kernel()
def _turn(ring: np.ndarray, first: int, second: int, third: int) -> float:
    across, down = ring[second, 0] - ring[first, 0], ring[second, 1] - ring[first, 1]
    return across * (ring[third, 1] - ring[first, 1]) - down * (ring[third, 0] - ring[first, 0])


@kernel()
def is_simple(ring: np.ndarray) -> bool:
    """Whether no two edges cross or touch, but for neighbours at their common corner. The last corner is the first."""
    edges = len(ring) - 1
    for a in range(edges):
        left, right = min(ring[a, 0], ring[a + 1, 0]), max(ring[a, 0], ring[a + 1, 0])
        top, bottom = min(ring[a, 1], ring[a + 1, 1]), max(ring[a, 1], ring[a + 1, 1])
        for b in range(a + 2, edges if a else edges - 1):
            if max(ring[b, 0], ring[b + 1, 0]) < left or min(ring[b, 0], ring[b + 1, 0]) > right:
                continue
            if max(ring[b, 1], ring[b + 1, 1]) < top or min(ring[b, 1], ring[b + 1, 1]) > bottom:
                continue
            b_meets_a = _turn(ring, a, a + 1, b) * _turn(ring, a, a + 1, b + 1) <= 0
            if b_meets_a and _turn(ring, b, b + 1, a) * _turn(ring, b, b + 1, a + 1) <= 0:
                return False
    return True


@kernel()
def winding(ring: np.ndarray, x: float, y: float, margin: float) -> int:
    """1 inside a ring that turns from x towards y, -1 for the other way; 0 outside or within `margin` of it."""
    turns = 0
    for a in range(len(ring) - 1):
        if _squared_distance(ring, a, a + 1, x, y) < margin**2:
            return 0
        x0, y0, x1, y1 = ring[a, 0], ring[a, 1], ring[a + 1, 0], ring[a + 1, 1]
        if (y0 > y) != (y1 > y) and x < x0 + (y - y0) * (x1 - x0) / (y1 - y0):
            turns += 1 if y1 > y0 else -1
    return turns


def segment_outlines(
    labels: np.ndarray, grid: Grid, x: np.ndarray, y: np.ndarray, *, tolerance: float = TOLERANCE
) -> Outlines:
    """One valid polygon for each tree, around its point and in metres from it, as `Trees.outline` takes them.

    `labels` lies on `grid`, and holds each cell's tree as an index into `x` and `y`, or -1. A tree gets the cells that
    are joined to its point by their edges, with holes filled, and the polygon has the bounding box of those cells.
    The up to four cells whose centres surround a point always count as its own. `tolerance` is in cells.
    """
    # Rounded, so that the sum with a whole number of cells is exact.
    cols, rows = (np.round(values / grid.pixel * 2**12) / 2**12 for values in (x, -y))
    points = np.column_stack([cols - grid.col0, rows - grid.row0]).astype(np.float64) + 1
    bordered = np.full((grid.height + 2, grid.width + 2), -1, np.int32)
    np.maximum(labels, -1, out=bordered[1:-1, 1:-1], casting="unsafe")
    _claim_cells(bordered, points)
    steps, starts = _follow_borders(bordered, points)
    pins = _pin_extremes(steps, starts, np.zeros(bordered.shape, np.uint8))
    corners, starts = _draw(steps, starts, pins, points, float(tolerance))
    return Outlines(corners * np.array([grid.pixel, -grid.pixel], np.float32), starts)


@kernel()
def _claim_cells(labels: np.ndarray, points: np.ndarray) -> None:
    """Gives each tree the cells around its point. Where two want one, the cell under a point goes first."""
    for reach in (0.49, 0.0):
        for tree in range(len(points)):
            x, y = points[tree, 0], points[tree, 1]
            for row in range(max(int(y - reach), 1), min(int(y + reach) + 1, labels.shape[0] - 1)):
                for col in range(max(int(x - reach), 1), min(int(x + reach) + 1, labels.shape[1] - 1)):
                    labels[row, col] = tree


@kernel()
def _follow(labels: np.ndarray, first_row: int, first_col: int, steps: np.ndarray) -> int:
    """Fills `steps` once around, from the top edge of a cell. Returns their number, or -1 if they do not fit."""
    tree = labels[first_row, first_col]
    row, col, heading = first_row, first_col, 0  # at the end of that edge
    for count in range(len(steps)):
        to_left, to_right, back = (heading + 1) & 3, (heading + 3) & 3, (heading + 2) & 3
        ahead_left = labels[row + LEFT_ROW[heading], col + LEFT_COL[heading]]
        ahead_right = labels[row + LEFT_ROW[to_right], col + LEFT_COL[to_right]]
        beside = labels[row + LEFT_ROW[back], col + LEFT_COL[back]]
        node = PLAIN
        if ahead_left != tree:
            heading = to_left
            if ahead_right == tree:
                node = PINCH if max(ahead_left, beside) >= 0 else PLAIN
            elif ahead_left != beside or ahead_right != beside:
                node = JUNCTION
        elif ahead_right == tree:
            heading = to_right
        elif ahead_right != beside:
            node = JUNCTION
        steps[count, ROW], steps[count, COL], steps[count, HEADING], steps[count, NODE] = row, col, heading, node
        row, col = row + STEP_ROW[heading], col + STEP_COL[heading]
        if row == first_row and col == first_col and heading == 0:
            return count + 1
    return -1


@kernel()
def _follow_borders(labels: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps around each tree's segment, and where each tree's begin."""
    steps, starts = np.empty((64 * len(points), 4), np.int32), np.zeros(len(points) + 1, np.int64)
    for tree in range(len(points)):
        row, col, start = int(points[tree, 1]), int(points[tree, 0]), starts[tree]
        starts[tree + 1] = start
        if not (0 < row < labels.shape[0] and 0 < col < labels.shape[1] and labels[row, col] == tree):
            continue
        while starts[tree + 1] == start:
            while labels[row - 1, col] == tree:
                row -= 1
            count = _follow(labels, row, col, steps[start:])
            if count < 0:
                steps = np.concatenate((steps, steps))
                continue
            highest = start
            for step in range(start, start + count):
                if steps[step, HEADING] & 1 == 0 and (
                    steps[highest, HEADING] & 1 or steps[step, ROW] < steps[highest, ROW]
                ):
                    highest = step
            if steps[highest, HEADING] == 0:
                starts[tree + 1] = start + count
            else:  # the segment lies above the highest edge, so that was a hole
                row, col = steps[highest, ROW] - 1, steps[highest, COL]
    return steps, starts


@kernel()
def _edge(steps: np.ndarray, step: int) -> tuple[int, int, int]:
    """The cell whose top edge (1) or left edge (2) a step runs along, in either direction."""
    heading = steps[step, HEADING]
    return (
        steps[step, ROW] + min(STEP_ROW[heading], 0),
        steps[step, COL] + min(STEP_COL[heading], 0),
        1 << (heading & 1),
    )


@kernel()
def _pin_extremes(steps: np.ndarray, starts: np.ndarray, pins: np.ndarray) -> np.ndarray:
    """Marks the middle one of the edges on each side of each segment's box, unless a junction lies on that side."""
    for tree in range(len(starts) - 1):
        ring = steps[starts[tree] : starts[tree + 1]]
        for heading in range(4):
            axis, outwards = (ROW, COL)[heading & 1], -1 if heading < 2 else 1
            extreme, edges, pinned = -(2**31), 0, False
            for step in range(len(ring)):
                reach = outwards * ring[step, axis]
                if reach > extreme:
                    extreme, edges, pinned = reach, 0, False
                if reach == extreme:
                    edges += ring[step, HEADING] == heading
                    pinned |= ring[step, NODE] == JUNCTION
            skipped = 0
            for step in range(0 if pinned else len(ring)):
                if outwards * ring[step, axis] == extreme and ring[step, HEADING] == heading:
                    if skipped == edges // 2:
                        row, col, bit = _edge(ring, step)
                        pins[row, col] |= bit
                        break
                    skipped += 1
    return pins


@kernel()
def _border_line(
    ring: np.ndarray, pins: np.ndarray, smooth: bool, line: np.ndarray, kept: np.ndarray, inset: np.ndarray
) -> int:
    """Fills `line` with the junctions and the middles of the edges, from a pin to the same pin. Returns its length."""
    step = 0
    while ring[step, NODE] == PLAIN:
        row, col, bit = _edge(ring, step)
        if pins[row, col] & bit:
            break
        step += 1
    count = 0
    for _ in range(len(ring)):
        x, y, heading = ring[step, COL], ring[step, ROW], ring[step, HEADING]
        if ring[step, NODE] != PLAIN:
            line[count, 0], line[count, 1], kept[count] = x, y, True
            inwards = 2 * INSET if ring[step, NODE] == PINCH else 0.0
            inset[count, 0], inset[count, 1] = inwards * (LEFT_COL[heading] + 0.5), inwards * (LEFT_ROW[heading] + 0.5)
            count += 1
        row, col, bit = _edge(ring, step)
        line[count, 0], line[count, 1] = x + STEP_COL[heading] / 2, y + STEP_ROW[heading] / 2
        kept[count], inset[count, 0], inset[count, 1] = pins[row, col] & bit != 0, 0, 0
        count += 1
        step = step + 1 if step + 1 < len(ring) else 0
    kept[count] = True
    for axis in range(2):
        line[count, axis], inset[count, axis] = line[0, axis], inset[0, axis]
        before = line[0, axis]
        for corner in range(1, count if smooth else 0):
            here = line[corner, axis]
            if not kept[corner]:
                line[corner, axis] = (before + 2 * here + line[corner + 1, axis]) / 4
            before = here
    return count + 1


@kernel()
def _draw(
    steps: np.ndarray, starts: np.ndarray, pins: np.ndarray, points: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The corners in cells from each point, and where each tree's begin.

    A polygon that crosses itself or loses its point is drawn again more finely, and at last without smoothing.
    """
    longest = 0
    for tree in range(len(points)):
        longest = max(longest, 2 * (starts[tree + 1] - starts[tree]) + 1)
    line, inset, kept = np.empty((longest, 2)), np.empty((longest, 2)), np.empty(longest, np.bool_)
    corners, ends = np.empty((2 * starts[-1] + 4 * len(points), 2), np.float32), np.zeros(len(starts), np.int64)
    for tree in range(len(points)):
        ring, x, y, end = steps[starts[tree] : starts[tree + 1]], points[tree, 0], points[tree, 1], ends[tree]
        for attempt in range(3 if len(ring) else 0):
            length = _border_line(ring, pins, attempt < 2, line, kept, inset)
            douglas_peucker(line[:length], kept, (tolerance, tolerance / 3, 0.0)[attempt])
            count = 0
            for corner in range(length):
                if kept[corner]:
                    line[count, 0], line[count, 1] = (
                        line[corner, 0] + inset[corner, 0],
                        line[corner, 1] + inset[corner, 1],
                    )
                    count += 1
            if winding(line[:count], x, y, MARGIN) == -1 and is_simple(line[:count]):  # rows run south
                for corner in range(count - 1):
                    corners[end, 0], corners[end, 1] = line[corner, 0] - x, line[corner, 1] - y
                    end += 1
                break
        if end == ends[tree]:
            for across, down in SPECK:
                corners[end, 0], corners[end, 1] = across, down
                end += 1
        ends[tree + 1] = end
    return corners[: ends[-1]], ends
