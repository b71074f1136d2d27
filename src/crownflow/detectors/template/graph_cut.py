"""The exact minimum of the paper's energy on a 4-connected grid, by push-relabel.

SciPy's maximum_flow gives the same cut in 13 times as long, which slows detection by a fifth
(benchmarks/template_libraries.py).
"""

import numpy as np

from crownflow.kernels import kernel

UNITS = 256  # to one of log-odds; whole numbers make the cut exact, and the same in every tile
FAR = np.iinfo(np.int32).max


@kernel()
def _measure(excess: np.ndarray, room: np.ndarray, steps: np.ndarray, distance: np.ndarray, queue: np.ndarray) -> None:
    """Steps from each cell to the nearest one that can still take flow."""
    end = 0
    for cell in range(len(excess)):
        distance[cell] = 0 if excess[cell] < 0 else FAR
        if excess[cell] < 0:
            queue[end] = cell
            end += 1
    head = 0
    while head < end:
        cell = queue[head]
        head += 1
        for way in range(4):
            other = cell + steps[way]
            if distance[other] == FAR and room[other, way ^ 1] > 0:
                distance[other], queue[end] = distance[cell] + 1, other
                end += 1


@kernel()
def _cut_off(excess: np.ndarray, room: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The cells that reach no sink once all flow is pushed. The grid's rim is empty, so no step leaves it."""
    size = len(excess)
    distance, queue = np.empty(size, np.int32), np.empty(size + 1, np.int32)
    while True:
        _measure(excess, room, steps, distance, queue)
        head = end = relabels = 0
        for cell in range(size):
            if excess[cell] > 0 and distance[cell] < FAR:
                queue[end] = cell
                end += 1
        if not end:
            return distance == FAR
        while head != end and relabels < size // 4 + 1:
            cell, lowest = queue[head], FAR
            head = head + 1 if head < size else 0
            for way in range(4):
                other = cell + steps[way]
                if excess[cell] > 0 and room[cell, way] > 0 and distance[other] < distance[cell]:
                    flow = min(excess[cell], room[cell, way])
                    if excess[other] <= 0 < excess[other] + flow:
                        queue[end] = other
                        end = end + 1 if end < size else 0
                    excess[cell] -= flow
                    excess[other] += flow
                    room[cell, way] -= flow
                    room[other, way ^ 1] += flow
                if room[cell, way] > 0:
                    lowest = min(lowest, distance[other])
            if excess[cell] > 0:
                relabels += 1
                distance[cell] = lowest + 1 if lowest < size else FAR
                if distance[cell] < FAR:
                    queue[end] = cell
                    end = end + 1 if end < size else 0


def graph_cut(odds: np.ndarray, beta: float) -> np.ndarray:
    """True for trees. A tree pixel gains its log-odds, and each pair of unlike neighbours costs `beta`.

    NaN pixels take no part and are False.
    """
    known, border = np.pad(np.isfinite(odds), 1), round(beta * UNITS)
    limit = 4 * border + 1  # beyond this, no neighbours can change a pixel
    excess = np.pad(np.rint(np.nan_to_num(odds) * UNITS).clip(-limit, limit).astype(np.int32), 1)
    steps = np.array([-1, 1, -known.shape[1], known.shape[1]])
    room = np.column_stack([known.ravel() & np.roll(known, -step).ravel() for step in steps]) * np.int32(border)
    return (_cut_off(excess.ravel(), room, steps).reshape(known.shape) & known)[1:-1, 1:-1]
